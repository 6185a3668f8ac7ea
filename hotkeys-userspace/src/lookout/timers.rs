//! The server's own count of each command's calls and time, read from its table of commands.

use std::collections::HashMap;

use hotkeys_ebpf::abi::Layout;

use crate::{
    layout::running::command_at,
    sampling::Timer,
    server::{commands::CommandTable, memory::Memory, statistics::growth},
};

/// Entries that lie this close together are read in one piece.
const NEAR: u64 = 2048;

struct Entry {
    id: u16,
    address: u64,
    /// A module's, whose memory goes when it is unloaded.
    is_transient: bool,
    /// The microseconds and the calls, as last read.
    last: [u64; 2],
}

pub struct TimerTable {
    layout: Layout,
    /// By address.
    entries: Vec<Entry>,
    ids: HashMap<u64, u16>,
    timers: Vec<Option<Timer>>,
}

impl TimerTable {
    pub fn new(layout: Layout, built_in: &[(u16, u64)], memory: &dyn Memory) -> Self {
        let mut table =
            Self { layout, entries: Vec::new(), ids: HashMap::new(), timers: Vec::new() };
        for &(id, address) in built_in {
            table.add(id, address, false, memory);
        }
        table
    }

    fn add(
        &mut self,
        id: u16,
        address: u64,
        is_transient: bool,
        memory: &dyn Memory,
    ) -> Option<u16> {
        let index = usize::from(id);
        self.timers.resize(self.timers.len().max(index + 1), None);
        let last = self.statistics(address, memory).filter(|_| self.timers[index].is_none())?;
        self.timers[index] = Some(Timer { ordinal: last[1] as u32, ..Timer::default() });
        self.ids.insert(address, id);
        let at = self.entries.partition_point(|entry| entry.address < address);
        self.entries.insert(at, Entry { id, address, is_transient, last });
        Some(id)
    }

    /// The microseconds and the calls of the command at `address`.
    pub fn statistics(&self, address: u64, memory: &dyn Memory) -> Option<[u64; 2]> {
        let mut statistics = [0_u64; 2];
        let at = address.checked_add(self.layout.command_micros.into())?;
        memory.read(at, bytemuck::bytes_of_mut(&mut statistics)).map(|()| statistics)
    }

    /// The id of the command at `address`, whose timer is read from now on.
    pub fn identify(
        &mut self,
        address: u64,
        table: &CommandTable,
        memory: &dyn Memory,
    ) -> Option<u16> {
        match self.ids.get(&address) {
            Some(&id) => Some(id),
            None => {
                self.add(command_at(address, &self.layout, table, memory)?, address, true, memory)
            }
        }
    }

    pub fn read(&mut self, table: &CommandTable, memory: &dyn Memory) -> Vec<Option<Timer>> {
        let Self { layout, entries, ids, timers } = self;
        entries.retain(|entry| {
            let stays = !entry.is_transient
                || command_at(entry.address, layout, table, memory) == Some(entry.id);
            if !stays {
                ids.remove(&entry.address);
                timers[usize::from(entry.id)] = None;
            }
            stays
        });
        let mut bytes = Vec::new();
        for piece in entries.chunk_by_mut(|a, b| b.address - a.address <= NEAR) {
            let start = piece[0].address;
            bytes.resize((piece[piece.len() - 1].address - start) as usize + 16, 0);
            if memory.read(start + u64::from(layout.command_micros), &mut bytes).is_none() {
                continue;
            }
            for entry in piece {
                let now: [u64; 2] =
                    bytemuck::pod_read_unaligned(&bytes[(entry.address - start) as usize..][..16]);
                let [micros, calls] = std::mem::replace(&mut entry.last, now);
                let timer = timers[usize::from(entry.id)].get_or_insert_default();
                timer.cpu_ns =
                    timer.cpu_ns.saturating_add(growth(now[0], micros).saturating_mul(1000));
                timer.calls = timer.calls.saturating_add(growth(now[1], calls));
                timer.ordinal = now[1] as u32;
            }
        }
        timers.clone()
    }
}
