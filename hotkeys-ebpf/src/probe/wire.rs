//! Counts the bytes that really cross the server's sockets. These hooks run for every process on
//! the host, so they turn strangers away first.

use core::{
    cell::Cell,
    intrinsics::{AtomicOrdering, atomic_xadd},
};

use aya_ebpf::{
    macros::{fexit, raw_tracepoint},
    programs::{FExitContext, RawTracePointContext},
};

use super::{
    blocked,
    maps::{self, STATE},
    memory::read_kernel,
    transfer,
};

const MSG_PEEK: i32 = 2;

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    In,
    Out,
}

#[raw_tracepoint(tracepoint = "sock_recv_length")]
pub fn on_socket_receive(context: RawTracePointContext) -> u32 {
    if context.arg::<i32>(2) & MSG_PEEK == 0 {
        count(Direction::In, context.arg(1), &STATE.peers.own_sock, || Some(context.arg(0)));
    }
    0
}

#[raw_tracepoint(tracepoint = "sock_send_length")]
pub fn on_socket_send(context: RawTracePointContext) -> u32 {
    count(Direction::Out, context.arg(1), &STATE.peers.own_sock, || Some(context.arg(0)));
    0
}

// Kernels before 6.3 lack those tracepoints. These two functions serve `read` and `write` on
// sockets; their first argument begins with the file, and their result follows the second.

#[fexit(function = "sock_read_iter")]
pub fn on_socket_read(context: FExitContext) -> u32 {
    count(Direction::In, context.arg(2), &STATE.peers.own_file, || read_kernel(context.arg(0), 0));
    0
}

#[fexit(function = "sock_write_iter")]
pub fn on_socket_write(context: FExitContext) -> u32 {
    count(Direction::Out, context.arg(2), &STATE.peers.own_file, || read_kernel(context.arg(0), 0));
    0
}

#[inline(always)]
fn count(
    direction: Direction,
    bytes: i32,
    own_socket: &Cell<u64>,
    socket: impl FnOnce() -> Option<u64>,
) -> Option<()> {
    let config = maps::config()?;
    if bytes <= 0 || maps::current_tgid() != config.server.tgid {
        return None;
    }
    if STATE.peers.own_client.get() == config.server.own_client && socket()? == own_socket.get() {
        return None;
    }
    let counters = maps::counters()?;
    // SAFETY: the fields are aligned words of a live map value, and only written here. Bytes are added
    // atomically because of I/O threads; this target offers that only as an intrinsic.
    unsafe {
        let total = match direction {
            Direction::In => &raw mut (*counters).wire_in,
            Direction::Out => &raw mut (*counters).wire_out,
        };
        atomic_xadd::<u64, u64, { AtomicOrdering::Relaxed }>(total, bytes as u64);
        (*counters).wire_calls += 1;
    }
    if direction == Direction::Out {
        blocked::mark_stream(config);
    }
    match direction {
        _ if config.options.transfers == 0 => None,
        Direction::In => transfer::on_read(config, bytes as u64),
        Direction::Out => transfer::on_write(config, bytes as u64),
    }
}
