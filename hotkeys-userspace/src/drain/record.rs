//! Reads one record of the ring.

use hotkeys_ebpf::abi::Record;

/// The record, and the key names after it.
pub fn split(bytes: &[u8]) -> Option<(Record, &[u8])> {
    let (header, names) = bytes.split_at_checked(size_of::<Record>())?;
    Some((bytemuck::pod_read_unaligned(header), names))
}
