//! What the socket hooks report of a large exchange, whether or not the breakpoints are in.

use bytemuck::{Pod, Zeroable};

use super::Peer;

/// A request and its reply are large from this many bytes on.
pub const LARGE_TRANSFER: u64 = 32 << 10;
/// Sockets whose exchanges are followed at once. A descriptor's place is its remainder by this.
pub const TRANSFER_PLACES: u32 = 2048;

/// The single value of the `BYTES_READ` map: by a descriptor's place, what has been read from it.
pub type BytesRead = [u64; TRANSFER_PLACES as usize];
/// A total grows by this much or more if its bytes are those of TLS, and so not those of requests.
pub const ENCRYPTED: u64 = 1 << 40;

/// The reads from one socket, and the writes to it before the next read.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Transfer {
    /// All that a `TRANSFER_GROWTH` holds.
    pub progress: Progress,
    pub peer: Peer,
    /// Bytes of `starts` that each has.
    pub request_len: u16,
    pub reply_len: u16,
    /// How the requests begin, and then how the replies do.
    pub starts: [u8; 428],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Progress {
    /// One of [`kind`](super::kind).
    pub kind: u16,
    pub reserved: u16,
    pub descriptor: u32,
    /// When it became large, on the monotonic clock; 0 until then.
    pub noticed_ns: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
}
