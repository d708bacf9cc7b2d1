//! The compiled kernel programs and their maps.

use std::os::fd::{AsFd, AsRawFd};

use aya::maps::{Map, MapError};
use aya::programs::SchedClassifier;

use super::failure::Doing;
use crate::Error;

pub(super) const SEND: &str = "tango_send";
pub(super) const REQUEST: &str = "tango_request";
pub(super) const RECEIVE: &str = "tango_receive";
pub(super) const GATE: &str = "tango_gate";

/// Dropping it unloads whatever no filter or link holds.
pub struct Object {
    loaded: aya::Ebpf,
    map_ids: Vec<u32>,
}

impl Object {
    pub(super) fn load() -> Result<Self, Error> {
        let bytes = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/tango.o"));
        Self::from_elf(bytes, &[SEND, REQUEST, RECEIVE, GATE], &[])
    }

    /// Loads these tc programs. `sizes` gives maps another number of entries than the C does.
    pub fn from_elf(bytes: &[u8], programs: &[&str], sizes: &[(&str, u32)]) -> Result<Self, Error> {
        let mut loader = aya::EbpfLoader::new();
        for &(map, entries) in sizes {
            loader.map_max_entries(map, entries);
        }
        // The programs use no kernel structure, so parsing the kernel's BTF would be wasted.
        let loaded = loader.btf(None).load(bytes).doing("create the eBPF maps")?;
        let map_ids = loaded.maps().filter_map(|(_, map)| id_of(map)).collect();
        let mut object = Self { loaded, map_ids };
        for name in programs {
            object.program(name)?.load().doing(format_args!("load the eBPF program {name}"))?;
        }
        Ok(object)
    }

    pub fn program(&mut self, name: &str) -> Result<&mut SchedClassifier, Error> {
        let program = self.loaded.program_mut(name).ok_or_else(|| missing(name))?;
        program.try_into().doing(format_args!("use the eBPF program {name}"))
    }

    pub fn take<M: TryFrom<Map, Error = MapError>>(&mut self, name: &str) -> Result<M, Error> {
        self.take_untyped(name)?.try_into().doing(format_args!("use the eBPF map {name}"))
    }

    pub(super) fn take_untyped(&mut self, name: &str) -> Result<Map, Error> {
        self.loaded.take_map(name).ok_or_else(|| missing(name))
    }

    /// The bytes that the kernel accounts to all maps.
    pub fn memory(&self) -> Result<u64, Error> {
        self.map_ids.iter().map(|&id| memory_of(id)).sum()
    }
}

fn id_of(map: &Map) -> Option<u32> {
    use Map::{Array, HashMap, LpmTrie, PerCpuArray, RingBuf};
    let (Array(data) | HashMap(data) | LpmTrie(data) | PerCpuArray(data) | RingBuf(data)) = map else {
        return None;
    };
    data.info().ok().map(|info| info.id())
}

fn memory_of(id: u32) -> Result<u64, Error> {
    let map = aya::maps::MapData::from_id(id).doing("open an eBPF map by its id")?;
    let path = format!("/proc/self/fdinfo/{}", map.fd().as_fd().as_raw_fd());
    let info = std::fs::read_to_string(&path).doing(format_args!("read {path}"))?;
    let bytes = info.lines().find_map(|line| line.strip_prefix("memlock:")?.trim().parse().ok());
    bytes.ok_or_else(|| Error(format!("{path} has no memlock line")))
}

fn missing(name: &str) -> Error {
    Error(format!("the built-in eBPF object has no {name}"))
}
