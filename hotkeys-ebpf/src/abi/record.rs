//! What the probe writes to the ring.

use bytemuck::{Pod, Zeroable};

/// In place of a key's length: the key is an integer, in the 8 bytes that follow.
pub const INTEGER_KEY: u32 = u32::MAX;

/// One event. Key names follow it, each a `u32` length and up to `MAX_KEY_LEN` bytes.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Record {
    /// One of [`kind`].
    pub kind: u16,
    /// An index into `RULES`.
    pub command: u16,
    /// Bits of [`flag`].
    pub flags: u32,
    /// Shared by all the records of one top-level command.
    pub sequence: u32,
    /// The command's keys, named or not.
    pub key_count: u32,
    /// The server's count of this command's calls, this one included; it wraps.
    pub ordinal: u32,
    pub peer: Peer,
    pub reserved: u32,
    pub client: u64,
    /// The address of the database.
    pub database: u64,
    pub cpu_ns: u64,
    pub request_bytes: u64,
    pub reply_bytes: u64,
    /// The replication stream's offset before and after. Both are 0 without replicas.
    pub stream_before: u64,
    pub stream_after: u64,
    /// When the command began. Only the control connection's commands pay for this clock read.
    pub started_ns: u64,
}

/// A client's socket.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Peer {
    /// One of [`family`], or 0 if unknown.
    pub family: u16,
    pub port: u16,
    pub address: [u8; 16],
    /// The server's descriptor for it, or 0 if there is none.
    pub descriptor: u32,
}

pub mod family {
    pub const UNIX: u16 = 1;
    pub const IPV4: u16 = 2;
    pub const IPV6: u16 = 10;
}

pub mod kind {
    /// A top-level command has ended.
    pub const CALL: u16 = 1;
    /// A command of a transaction has ended; the `CALL` of its `EXEC` follows.
    pub const QUEUED: u16 = 2;
    /// A command that a script or a module command ran has ended.
    pub const INNER: u16 = 3;
    /// Key names that did not fit in the record they belong to, which follows.
    pub const MORE_KEYS: u16 = 4;
    /// A waiting client was released.
    pub const UNBLOCK: u16 = 5;
    /// Where the replication stream stood once the released clients had been served.
    pub const STREAM_MARK: u16 = 6;
    /// A [`Snapshot`](super::Snapshot) begins, at the start of a command or at its end.
    pub const ENTRY_SNAPSHOT: u16 = 7;
    pub const EXIT_SNAPSHOT: u16 = 8;
    /// A piece of memory of the current snapshot.
    pub const REGION: u16 = 9;
    /// A command is about to run its first `INNER` one. Its keys come here, and not at its end.
    pub const OUTER: u16 = 10;
    /// A [`Transfer`](super::Transfer) has become large, or has grown since.
    pub const TRANSFER: u16 = 11;
    pub const TRANSFER_GROWTH: u16 = 12;
    /// A [`Note`](super::Note).
    pub const NOTE: u16 = 13;
}

pub mod flag {
    /// Which metrics are charged to keys.
    pub const CPU: u32 = 1 << 0;
    pub const NET: u32 = 1 << 1;
    /// The first key is in a selected slot.
    pub const SELECTED: u32 = 1 << 2;
    /// The control connection sent the command.
    pub const OWN: u32 = 1 << 3;
    /// A limit was reached or a read failed, so a byte count or the key list may be short.
    pub const INEXACT: u32 = 1 << 4;
    /// Key names follow the record.
    pub const NAMED: u32 = 1 << 5;
}

/// Starts the records of the `LEARN` mode. The bytes of a `REGION` follow it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Snapshot {
    pub kind: u16,
    pub reserved: u16,
    pub tgid: u32,
    /// Of the client, or of the region.
    pub address: u64,
    pub return_address: u64,
}
