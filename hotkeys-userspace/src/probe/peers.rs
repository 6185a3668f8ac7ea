//! Asks the kernel who is at the other end of one of the server's descriptors. Borrowing the
//! descriptor instead would move its socket into our cgroup's class.

use std::{os::fd::AsFd, sync::Mutex};

use anyhow::Result;
use aya::{
    Ebpf,
    maps::{Array, MapData},
    programs::{ProgramFd, RawTracePoint},
};
use hotkeys_ebpf::abi::Peer;

use super::{maps, program, sys};

pub struct PeerFinder {
    program: ProgramFd,
    answer: Mutex<Array<MapData, [u8; size_of::<Peer>()]>>,
}

impl PeerFinder {
    pub(super) fn load(ebpf: &mut Ebpf) -> Result<Self> {
        let finder = program::<RawTracePoint>(ebpf, "find_peer")?;
        finder.load()?;
        let program = finder.fd()?.try_clone()?;
        Ok(Self { program, answer: Mutex::new(maps::take(ebpf, "FOUND_PEER")?) })
    }

    pub fn find(&self, descriptor: u32) -> Option<Peer> {
        let answer = self.answer.lock().ok()?;
        sys::run_program(self.program.as_fd(), descriptor.into()).ok()?;
        Some(bytemuck::pod_read_unaligned(&answer.get(&0, 0).ok()?))
    }
}
