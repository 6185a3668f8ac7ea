//! Which connections the server's input has come from.

use anyhow::Result;
use aya::{
    Ebpf,
    maps::{Array, MapData},
};
use hotkeys_ebpf::abi::{BytesRead, ENCRYPTED};

use super::maps;

pub struct Inflow {
    map: Array<MapData, [u8; size_of::<BytesRead>()]>,
    last: Vec<u64>,
}

impl Inflow {
    pub(super) fn load(ebpf: &mut Ebpf) -> Result<Self> {
        Ok(Self { map: maps::take(ebpf, "BYTES_READ")?, last: Vec::new() })
    }

    /// By a descriptor's place, the bytes of its requests since the last call; `None` under TLS.
    pub fn take(&mut self) -> Vec<Option<u64>> {
        let Ok(bytes) = self.map.get(&0, 0) else { return Vec::new() };
        let now = bytes.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word)).collect();
        let before = std::mem::replace(&mut self.last, now);
        let grown = self.last.iter().zip(before).map(|(now, before)| now.wrapping_sub(before));
        grown.map(|bytes| (bytes < ENCRYPTED).then_some(bytes)).collect()
    }
}
