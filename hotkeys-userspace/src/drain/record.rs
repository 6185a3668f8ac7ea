//! Reads one record of the ring.

use hotkeys_ebpf::abi::{Record, flag, kind};

/// The record, and the key names after it.
pub fn split(bytes: &[u8]) -> Option<(Record, &[u8])> {
    let (header, names) = bytes.split_at_checked(size_of::<Record>())?;
    Some((bytemuck::pod_read_unaligned(header), names))
}

/// How many of the server's processed commands this event is a sample of.
pub fn commands_processed(record: &Record) -> i64 {
    match record.kind {
        // Ours are charged to nobody, so they must not stand for anybody else's.
        _ if record.flags & flag::OWN != 0 => 0,
        kind::CALL | kind::QUEUED => 1 + i64::from(record.inner_calls),
        // The command is about to run again, and the server counts only that run.
        kind::UNBLOCK if record.reply_bytes == 0 => -1,
        _ => 0,
    }
}
