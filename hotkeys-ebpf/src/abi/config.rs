//! What the daemon tells the probe, and the counters it reads back.

use bytemuck::{Pod, Zeroable};

use super::{Contents, KernelLayout, Layout, SLOT_COUNT, Server};

/// The single value of the `CONFIG` map.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Config {
    pub server: Server,
    pub layout: Layout,
    pub contents: Contents,
    pub kernel: KernelLayout,
    pub options: Options,
    /// One bit for each selected hash slot.
    pub slots: [u8; SLOT_COUNT as usize / 8],
    /// The CRC16/XMODEM of each byte value.
    pub crc_table: [u16; 256],
}

/// What to collect.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Options {
    /// One of [`mode`].
    pub mode: u32,
    /// The metrics to charge to keys: [`flag::CPU`](super::flag::CPU), [`flag::NET`](super::flag::NET).
    pub metrics: u32,
    /// Nonzero if only the slots in [`Config::slots`] are selected.
    pub filter_slots: u32,
    /// Nonzero if the keys of other slots are wanted too.
    pub name_unselected: u32,
    /// Nonzero if the server has replicas.
    pub replicating: u32,
    /// Changes with the command table, which voids what the probe remembers of it.
    pub table_version: u32,
    /// Nonzero if the socket hooks are only to count the calls of the busiest sockets.
    pub spare_chatty: u32,
    /// If not 0, large [`Transfer`](super::Transfer)s are reported. It differs each time they begin to be.
    pub transfers: u32,
    /// The address of `server.current_client`, which tells whose command the probes arrived in.
    pub current_client: u64,
}

pub mod mode {
    /// Snapshot the control connection's commands, from which the daemon infers the layout.
    pub const LEARN: u32 = 0;
    /// Measure the control connection's commands alone, to check that layout.
    pub const CONFIRM: u32 = 1;
    /// Measure everybody's commands.
    pub const TRACK: u32 = 2;
}

/// The single value of the `ARMING` map. It differs for each arming, and is set before the
/// breakpoints go in.
pub type Arming = u32;

/// The single value of the `COUNTERS` map. They only grow.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Counters {
    /// Commands, nested ones too, and wake-ups that ran into the probes.
    pub traps: u64,
    /// Commands that ran into the exit probe alone, as the probes go in and out one by one.
    pub stray_exits: u64,
    /// Time the probe spent on commands with many arguments, beyond the cost of the traps.
    pub wide_ns: u64,
    pub wire_in: u64,
    pub wire_out: u64,
    /// The reads and writes that those bytes took, and those of them that were only counted.
    pub wire_calls: u64,
    pub spared_calls: u64,
    /// Commands whose record found the ring full or whose end was missed, and what they cost.
    pub lost_commands: u64,
    pub lost_cpu_ns: u64,
    pub lost_bytes: u64,
}
