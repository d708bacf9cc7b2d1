//! Conversions between the fields of control messages and checked types.

use std::net::IpAddr;
use std::time::Duration;

use tango_proto::peer as pb;
use tango_wire::{PathId, Statement, Tenure};

use crate::forwarding::Measurement;

pub(crate) fn to_micros(span: Duration) -> u32 {
    span.as_micros().try_into().unwrap_or(u32::MAX)
}

pub(crate) fn to_ppm(share: f64) -> u32 {
    (share * 1e6).round() as u32
}

pub(crate) fn from_ppm(ppm: u32) -> f64 {
    (f64::from(ppm) / 1e6).min(1.0)
}

pub(crate) fn write_address(address: &IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

pub(crate) fn read_address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

pub(super) fn write_statement(statement: Statement) -> pb::Statement {
    pb::Statement { tenure: statement.tenure.get(), mac: statement.mac.into() }
}

pub(super) fn read_statement(statement: &pb::Statement) -> Option<Statement> {
    Some(Statement { tenure: Tenure::new(statement.tenure)?, mac: statement.mac[..].try_into().ok()? })
}

pub(super) fn write_measurement(path: PathId, measurement: Measurement) -> pb::PathReport {
    pb::PathReport {
        path: path.into(),
        up: measurement.up,
        held_down: measurement.held_down,
        delay_micros: measurement.delay.map(to_micros),
        jitter_micros: to_micros(measurement.jitter),
        loss_ppm: to_ppm(measurement.loss),
    }
}

pub(super) fn read_measurement(report: &pb::PathReport) -> Option<(PathId, Measurement)> {
    let measurement = Measurement {
        up: report.up,
        held_down: report.held_down,
        delay: report.delay_micros.map(|micros| Duration::from_micros(micros.into())),
        jitter: Duration::from_micros(report.jitter_micros.into()),
        loss: from_ppm(report.loss_ppm),
    };
    Some((PathId::new(report.path)?, measurement))
}
