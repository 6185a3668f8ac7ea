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
    arch::{self, Direction, SystemCall},
    blocked, chatty,
    maps::{self, STATE},
    memory::read_kernel,
    peer, transfer,
};
use crate::abi::Config;

const MSG_PEEK: i32 = 2;
const CONNECTION_RESET: i32 = -104;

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

/// Before Linux 6.4, arm64 has no fexit either. The arguments are the saved registers and the result.
#[raw_tracepoint(tracepoint = "sys_exit")]
pub fn on_system_call(context: RawTracePointContext) -> u32 {
    count_system_call(&context);
    0
}

#[inline(always)]
fn count_system_call(context: &RawTracePointContext) -> Option<()> {
    let bytes = context.arg::<i32>(1);
    let config = maps::config().filter(|config| bytes > 0 && is_server(config))?;
    let (direction, call) = arch::arm64_system_call(context.arg(0))?;
    let socket = peer::current_socket(config, call.descriptor)?;
    if is_own(config, &STATE.peers.own_sock, || Some(socket))? {
        return None;
    }
    add(config, direction, bytes as u64, false)?;
    (config.options.transfers != 0).then_some(())?;
    follow(config, direction, call, bytes as u64)
}

#[inline(always)]
fn count(
    direction: Direction,
    result: i32,
    own_socket: &Cell<u64>,
    socket: impl Fn() -> Option<u64> + Copy,
) -> Option<()> {
    let config = maps::config()?;
    let mut place = chatty::place(config, socket);
    if let Some((known, address)) = &mut place
        && matches!(result, 0 | CONNECTION_RESET)
    {
        known.forget(*address);
    }
    let bytes = u64::try_from(result).ok().filter(|&bytes| bytes > 0)?;
    if let Some((known, address)) = &mut place
        && known.spare(config, *address, bytes, direction == Direction::In)
    {
        if direction == Direction::In {
            transfer::count_read(known.descriptor, bytes);
        }
        return add(config, direction, bytes, true);
    }
    if !is_server(config) || is_own(config, own_socket, socket)? {
        return None;
    }
    add(config, direction, bytes, false)?;
    (config.options.transfers != 0).then_some(())?;
    let call = arch::system_call()?;
    if let Some((known, address)) = place
        && let Some(spared_read) = known.follow(config, address, call.descriptor, bytes)
    {
        let awaits_reply = direction == Direction::Out && spared_read > 0;
        transfer::resume(config, &call, awaits_reply.then_some(spared_read.into()));
    }
    follow(config, direction, call, bytes)
}

#[inline(always)]
fn is_server(config: &Config) -> bool {
    maps::current_tgid() == config.server.tgid
}

/// Whether `socket` is that of the control connection.
#[inline(always)]
fn is_own(config: &Config, own: &Cell<u64>, socket: impl FnOnce() -> Option<u64>) -> Option<bool> {
    Some(STATE.peers.own_client.get() == config.server.own_client && socket()? == own.get())
}

#[inline(always)]
fn add(config: &Config, direction: Direction, bytes: u64, is_spared: bool) -> Option<()> {
    let counters = maps::counters()?;
    // SAFETY: the fields are aligned words of a live map value, and only written here. Bytes are added
    // atomically because of I/O threads; this target offers that only as an intrinsic.
    unsafe {
        let total = match direction {
            Direction::In => &raw mut (*counters).wire_in,
            Direction::Out => &raw mut (*counters).wire_out,
        };
        atomic_xadd::<u64, u64, { AtomicOrdering::Relaxed }>(total, bytes);
        (*counters).wire_calls += 1;
        (*counters).spared_calls += u64::from(is_spared);
    }
    if direction == Direction::Out {
        blocked::mark_stream(config);
    }
    Some(())
}

#[inline(always)]
fn follow(config: &Config, direction: Direction, call: SystemCall, bytes: u64) -> Option<()> {
    match direction {
        Direction::In => transfer::on_read(config, call, bytes),
        Direction::Out => transfer::on_write(config, call, bytes),
    }
}
