//! Which connections the server's input has come from.

use anyhow::Result;
use aya::{
    Ebpf,
    maps::{Array, MapData},
};
use hotkeys_ebpf::abi::{BytesRead, ENCRYPTED, Peer, family};

use super::{PeerFinder, maps};

/// Connections that send less than this part of the input are left out.
const SMALLEST_PART: u64 = 128;

pub struct Inflow {
    map: Array<MapData, [u8; size_of::<BytesRead>()]>,
    last: Vec<u64>,
}

impl Inflow {
    pub(super) fn load(ebpf: &mut Ebpf) -> Result<Self> {
        Ok(Self { map: maps::take(ebpf, "BYTES_READ")?, last: Vec::new() })
    }

    /// The busiest connections that can be told apart, with their requests' bytes since the last call.
    pub fn take(&mut self, peers: &PeerFinder) -> Vec<(Peer, u64)> {
        let Ok(bytes) = self.map.get(&0, 0) else { return Vec::new() };
        let now: Vec<u64> =
            bytes.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word)).collect();
        let before = std::mem::replace(&mut self.last, now);
        let grown =
            (0..).zip(self.last.iter().zip(before).map(|(now, before)| now.wrapping_sub(before)));
        let plain: Vec<(u32, u64)> =
            grown.filter(|(_, bytes)| (1..ENCRYPTED).contains(bytes)).collect();
        let least = plain.iter().map(|(_, bytes)| bytes).sum::<u64>() / SMALLEST_PART;
        let busiest = plain.into_iter().filter(|&(_, bytes)| bytes >= least);
        (busiest.filter_map(|(descriptor, bytes)| Some((peers.find(descriptor)?, bytes))))
            .filter(|(peer, _)| matches!(peer.family, family::IPV4 | family::IPV6))
            .collect()
    }
}
