//! Snapshots of the control connection's commands, taken with no knowledge of the layout. Pointers
//! must be followed here: what they point to is gone by the time the daemon could look.

use aya_ebpf::{bindings::bpf_pidns_info, helpers::generated::bpf_get_ns_current_pid_tgid};
use bytemuck::Zeroable;

use super::{
    arch,
    maps::{self, STATE},
    memory::read,
    output,
};
use crate::abi::{CLIENT_SPAN, Config, GLOBALS_SPAN, Snapshot, kind, role};

/// Words of the client that are followed as if they were `argv` or the reply list.
const FOLLOWED_WORDS: u64 = 64;
const PAGE: u64 = 4096;
const HEADER: u32 = size_of::<Snapshot>() as u32;

#[inline(always)]
pub fn on_trap(config: &Config, trap: &arch::Trap) -> Option<()> {
    let (server, calls) = (&config.server, &STATE.calls);
    let role = server.role_of(trap.site);
    if !matches!(role, role::CALL | role::RETURN) || !is_server(config) {
        return None;
    }
    if role == role::RETURN {
        let frame = calls.top().filter(|frame| frame.stack.get() < trap.stack)?;
        calls.depth.set(calls.depth.get() - 1);
        take_snapshot(kind::EXIT_SNAPSHOT.into(), frame.client.get(), 0);
        return Some(());
    }
    let (stack, client) = (trap.enter(), trap.argument);
    calls.count_trap();
    if read::<u64>(client)? != server.own_client {
        return None;
    }
    let frame = calls.frame(calls.depth.get());
    frame.stack.set(stack);
    frame.client.set(client);
    calls.depth.set(calls.depth.get() + 1);
    take_snapshot(kind::ENTRY_SNAPSHOT.into(), client, arch::return_address(stack)?);
    copy_region(server.globals, server.globals_len.min(GLOBALS_SPAN.into()) as u32);
    Some(())
}

#[inline(always)]
fn is_server(config: &Config) -> bool {
    let server = &config.server;
    let mut ids = bpf_pidns_info { pid: 0, tgid: 0 };
    // SAFETY: the helper writes at most the size it is given.
    let status = unsafe {
        bpf_get_ns_current_pid_tgid(
            server.pid_namespace_device,
            server.pid_namespace_inode,
            &mut ids,
            size_of::<bpf_pidns_info>() as u32,
        )
    };
    status == 0 && ids.tgid == server.pid
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn take_snapshot(kind: u32, client: u64, return_address: u64) -> u32 {
    let tgid = maps::current_tgid();
    let header = Snapshot { kind: kind as u16, reserved: 0, tgid, address: client, return_address };
    STATE.output.buffer.put(0, header);
    let sent = output::send_buffer(HEADER);
    copy_region(client, CLIENT_SPAN);
    for word in 0..FOLLOWED_WORDS {
        follow_pointer(client + word * 8);
    }
    sent.into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn follow_pointer(field: u64) -> u32 {
    try_follow_pointer(field).is_some().into()
}

#[inline(always)]
fn try_follow_pointer(field: u64) -> Option<()> {
    // An array of arguments, or a list.
    let container = pointer_at(field)?;
    copy_region(container, 48);
    // The second argument, or the list's last node.
    let item = pointer_at(container + 8)?;
    copy_region(item, 48);
    // The start of the argument's text.
    if let Some(text) = pointer_at(item + 8) {
        copy_region(text, 16);
    }
    // The sizes at the start of the node's block, and the end of its text, after whatever header.
    let block = pointer_at(item + 16)?;
    copy_region(block, 16);
    let fill = read::<u64>(block + 8).filter(|fill| (32..1 << 16).contains(fill))?;
    copy_region(block + fill - 16, 80);
    Some(())
}

/// The word at `address`, if it could be a pointer: reads that fault are slow.
#[inline(always)]
fn pointer_at(address: u64) -> Option<u64> {
    read::<u64>(address).filter(|word| (1 << 16..1 << 48).contains(word))
}

/// Sends `len` bytes, a page at a time. Their number is a guess, so it may reach into a page that the
/// server has never touched, and a read fails whole if any of its pages is absent.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn copy_region(address: u64, len: u32) -> u32 {
    let (mut from, end) = (address, address.wrapping_add(len.into()));
    for _ in 0..=u64::from(GLOBALS_SPAN) / PAGE {
        if from >= end {
            break;
        }
        let in_page = (end - from).min(PAGE - from % PAGE);
        copy_piece(from, in_page as u32);
        from += in_page;
    }
    0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn copy_piece(address: u64, len: u32) -> u32 {
    let buffer = &STATE.output.buffer;
    buffer.put(0, Snapshot { kind: kind::REGION, address, ..Snapshot::zeroed() });
    (buffer.load(HEADER, address, len).is_some() && output::send_buffer(HEADER + len)).into()
}
