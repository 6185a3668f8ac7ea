//! What the daemon tells the probe, and the counters it reads back.

use bytemuck::{Pod, Zeroable};

use super::SLOT_COUNT;

/// The probe copies this much of a `client` at most, so every offset must lie below it.
pub const CLIENT_SPAN: u32 = 2048;
/// How much of the `server` global a snapshot holds at most.
pub const GLOBALS_SPAN: u32 = 16_384;

/// The single value of the `CONFIG` map.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Config {
    pub server: Server,
    pub layout: Layout,
    pub kernel: KernelLayout,
    pub options: Options,
    /// One bit for each selected hash slot.
    pub slots: [u8; SLOT_COUNT as usize / 8],
    /// The CRC16/XMODEM of each byte value.
    pub crc_table: [u16; 256],
}

/// The observed process. Addresses are those of the running image.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Server {
    pub pid_namespace_device: u64,
    pub pid_namespace_inode: u64,
    /// The pid inside that namespace.
    pub pid: u32,
    /// The pid as the kernel knows it, which is cheaper to compare. The first snapshot reveals it.
    pub tgid: u32,
    pub call_entry: u64,
    pub unblock_entry: u64,
    pub unblock_stats_entry: u64,
    /// The function that runs clients' commands: a call from elsewhere is a nested one.
    pub dispatcher_start: u64,
    pub dispatcher_end: u64,
    pub globals: u64,
    pub globals_len: u64,
    /// The `CLIENT ID` of the daemon's control connection, or 0 while there is none.
    pub own_client: u64,
}

/// Offsets learned from the live server. A client's id is its first word, so 0 means "absent".
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Layout {
    /// The address of `server.master_repl_offset`.
    pub replication_offset: u64,
    /// Bytes of `client` that cover all the offsets below.
    pub client_len: u32,
    pub argc: u32,
    pub argv: u32,
    pub command: u32,
    pub database: u32,
    pub connection: u32,
    /// The server's own count of the current request's bytes...
    pub request_counter: u32,
    /// ...or else the field that tells inline requests from RESP ones.
    pub request_type: u32,
    /// The server's own count of the current reply's bytes...
    pub reply_counter: u32,
    /// ...or else the fill of the fixed reply buffer, and the list that takes the overflow.
    pub reply_fill: u32,
    pub reply_list: u32,
    /// The memory that this list holds. While it is 0, the list need not be read.
    pub reply_list_size: u32,
    pub reserved: u32,
    /// In `connection`.
    pub connection_fd: u32,
    /// In `redisCommand`.
    pub command_name: u32,
    pub command_micros: u32,
    /// Where a short string's text begins in its `robj`, on servers that keep no pointer to it...
    pub embedded_text: u32,
    /// ...and the bit, in the object's second `u32`, that says a spare word comes before the text.
    pub embedded_gap_flag: u32,
}

/// The way from a file descriptor to its peer's address, from the kernel's BTF. All 0 without it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct KernelLayout {
    pub task_files: u32,
    pub files_table: u32,
    pub table_entries: u32,
    pub file_socket: u32,
    pub socket_sock: u32,
    pub sock_family: u32,
    pub sock_port: u32,
    pub sock_ipv4: u32,
    pub sock_ipv6: u32,
    pub known: u32,
}

/// What to collect.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Options {
    /// One of [`mode`].
    pub mode: u32,
    /// The metrics to charge to keys: [`flag::CPU`](super::flag::CPU), [`flag::NET`](super::flag::NET).
    pub metrics: u32,
    /// One command in this many has its keys named.
    pub sample_ratio: u32,
    /// Nonzero if only the slots in [`Config::slots`] are selected.
    pub filter_slots: u32,
    /// Nonzero if the keys of other slots are wanted too.
    pub name_unselected: u32,
    /// Nonzero if the server has replicas.
    pub replicating: u32,
    /// Changes with the command table, which voids what the probe remembers of it.
    pub table_version: u32,
    pub reserved: u32,
}

pub mod mode {
    /// Snapshot the control connection's commands, from which the daemon infers the layout.
    pub const LEARN: u32 = 0;
    /// Measure the control connection's commands alone, to check that layout.
    pub const CONFIRM: u32 = 1;
    /// Measure everybody's commands.
    pub const TRACK: u32 = 2;
}

/// The single value of the `GATE` map, which says whether a command that begins is measured.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Gate {
    /// Differs for each arming, and is set before the breakpoints go in.
    pub arming: u32,
    /// Each trap puts the deadline off by this much. A window thus holds the commands that an
    /// unprobed server would have begun in it, however much the probes slow a saturated one down.
    pub trap_ns: u32,
    /// On the monotonic clock; 0 if there is none; or [`Self::CLOSED`].
    pub deadline_ns: u64,
    pub max_extension_ns: u64,
}

impl Gate {
    pub const CLOSED: u64 = 1;
}

/// The single value of the `COUNTERS` map. All but the first two only grow.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Counters {
    /// Commands that have begun and not ended. The probes must stay in place for them.
    pub open_frames: u64,
    /// How far traps have put off the gate's deadline in this arming.
    pub extension_ns: u64,
    /// Commands, nested ones too, and wake-ups that ran into the probes.
    pub traps: u64,
    /// Commands that ran into the exit probe alone, as the probes go in and out one by one.
    pub stray_exits: u64,
    /// Time the probe spent on commands with many arguments, beyond the cost of the traps.
    pub wide_ns: u64,
    pub wire_in: u64,
    pub wire_out: u64,
    /// Commands whose record found the ring full or whose end was missed, and what they cost.
    pub lost_commands: u64,
    pub lost_cpu_ns: u64,
    pub lost_bytes: u64,
}
