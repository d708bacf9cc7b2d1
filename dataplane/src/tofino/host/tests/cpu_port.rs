use std::time::Duration;

use super::super::{CpuPort, mac_of};
use super::{Bench, PATIENCE};

#[test]
fn only_records_that_arrive_are_received() {
    let bench = Bench::new();
    let open = |namespace: &super::Namespace| namespace.enter(|| CpuPort::open("lan")).unwrap();
    let (ours, also_ours, chip) = (open(&bench.gateway), open(&bench.gateway), open(&bench.outside));
    let frame = |ethertype: u16, fill| [&[2; 12][..], &ethertype.to_be_bytes(), &[fill; 50]].concat();
    let mut buffer = [0; 100];

    also_ours.send(&frame(0x88b5, 1)).unwrap();
    assert_eq!(chip.receive(&mut buffer, PATIENCE).unwrap(), Some(64));
    chip.send(&frame(0x88b6, 2)).unwrap();
    chip.send(&frame(0x88b5, 3)).unwrap();
    assert_eq!(ours.receive(&mut buffer, PATIENCE).unwrap(), Some(64));
    assert_eq!(buffer[..64], frame(0x88b5, 3));
    for wait in [Duration::ZERO, Duration::from_millis(3)] {
        assert_eq!(ours.receive(&mut buffer, wait).unwrap(), None);
    }

    bench.gateway.ip("link set lan down");
    assert_eq!(ours.receive(&mut buffer, Duration::ZERO).unwrap(), None);
    assert!(ours.send(&frame(0x88b5, 4)).is_err());
}

#[test]
fn an_interface_must_exist_and_be_ethernet() {
    let bench = Bench::new();
    bench.gateway.ip("link set cpu address 02:00:00:00:00:07");
    bench.gateway.enter(|| {
        assert_eq!(mac_of("cpu").unwrap(), [2, 0, 0, 0, 0, 7]);
        for (name, cause) in [("nowhere", "no interface \"nowhere\""), ("lo", "not an Ethernet interface")] {
            assert!(mac_of(name).unwrap_err().0.contains(cause));
            assert!(CpuPort::open(name).err().unwrap().0.contains(cause));
        }
    });
}
