//! A client's address, taken from its socket, so that even a connection that lives for one command
//! is known.

use core::cell::Cell;

use aya_ebpf::{
    helpers::generated::bpf_get_current_task, macros::raw_tracepoint,
    programs::RawTracePointContext,
};

use super::{
    maps::{self, STATE},
    memory::{read, read_kernel},
};
use crate::abi::{Config, Layout, Peer, family};

const CACHED: usize = 4096;

pub struct State {
    /// By client id, which is never reused.
    cache: [Cell<(u64, Peer)>; CACHED],
    /// The control connection's id, file and socket, for the socket hooks to leave out.
    pub own_client: Cell<u64>,
    pub own_file: Cell<u64>,
    pub own_sock: Cell<u64>,
    /// The server's main thread, for questions that the daemon asks from outside.
    task: Cell<u64>,
}

/// Redis 5 has a descriptor where later servers have a connection, and -1 where they have none. In the
/// copy of the client, this makes it one more, so that 0 means "no socket" on all servers.
#[inline(always)]
pub fn stand_in_for_connection(layout: &Layout) {
    if layout.connection_fd == 0 {
        let descriptor = STATE.client.get::<u32>(layout.connection);
        STATE.client.put(layout.connection, u64::from(descriptor.wrapping_add(1)));
    }
}

/// The socket's descriptor, given the `connection` in the copy of a client.
#[inline(always)]
pub fn descriptor(layout: &Layout, connection: u64) -> Option<u32> {
    match layout.connection_fd {
        0 => (connection as u32).checked_sub(1),
        offset => read(connection + u64::from(offset)),
    }
}

#[inline(always)]
pub fn of(client_id: u64, connection: u64) -> Peer {
    let entry = &STATE.peers.cache[client_id as usize % CACHED];
    if entry.get().0 != client_id {
        look_up_peer(client_id, connection);
    }
    entry.get().1
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn look_up_peer(client_id: u64, connection: u64) -> u32 {
    let peer = maps::config().and_then(|config| follow_socket(config, client_id, connection));
    STATE.peers.cache[client_id as usize % CACHED].set((client_id, peer.unwrap_or_default()));
    peer.is_some().into()
}

#[inline(always)]
fn follow_socket(config: &Config, client_id: u64, connection: u64) -> Option<Peer> {
    (connection != 0).then_some(())?;
    let fd = descriptor(&config.layout, connection)?;
    if config.kernel.known == 0 {
        return Some(Peer { descriptor: fd, ..Peer::default() });
    }
    // SAFETY: the helper has no preconditions.
    let task = unsafe { bpf_get_current_task() };
    let (file, sock) = socket(config, task, fd)?;
    if client_id == config.server.own_client {
        STATE.peers.own_client.set(client_id);
        STATE.peers.own_file.set(file);
        STATE.peers.own_sock.set(sock);
        STATE.peers.task.set(task);
    }
    address(config, sock, fd)
}

/// Attached to nothing. The daemon runs it with a descriptor of the server's as its argument.
#[raw_tracepoint]
pub fn find_peer(context: RawTracePointContext) -> u32 {
    let found =
        maps::config().and_then(|config| at(config, STATE.peers.task.get(), context.arg(0)));
    maps::FOUND_PEER.set(0, found.unwrap_or_default(), 0).is_ok().into()
}

#[inline(always)]
pub fn at(config: &Config, task: u64, fd: u32) -> Option<Peer> {
    if config.kernel.known == 0 {
        return Some(Peer { descriptor: fd, ..Peer::default() });
    }
    address(config, socket(config, task, fd)?.1, fd)
}

/// The socket behind one of the current thread's descriptors; `None` for any other kind of file.
#[inline(always)]
pub fn current_socket(config: &Config, fd: u32) -> Option<u64> {
    let kernel = &config.kernel;
    // SAFETY: the helper has no preconditions.
    let (file, sock) = socket(config, unsafe { bpf_get_current_task() }, fd)?;
    let points_back = read_kernel(read_kernel(file, kernel.file_socket)?, kernel.socket_file);
    (points_back == Some(file)).then_some(sock)
}

/// The descriptor's file, and that file's socket.
#[inline(always)]
fn socket(Config { kernel, .. }: &Config, task: u64, fd: u32) -> Option<(u64, u64)> {
    let table = read_kernel(read_kernel(task, kernel.task_files)?, kernel.files_table)?;
    let file = read_kernel(read_kernel(table, kernel.table_entries)?, fd.wrapping_mul(8))?;
    Some((file, read_kernel(read_kernel(file, kernel.file_socket)?, kernel.socket_sock)?))
}

#[inline(always)]
fn address(Config { kernel, .. }: &Config, sock: u64, descriptor: u32) -> Option<Peer> {
    let family = read_kernel(sock, kernel.sock_family)?;
    let address = match family {
        family::IPV4 => bytemuck::cast([read_kernel::<u32>(sock, kernel.sock_ipv4)?, 0, 0, 0]),
        family::IPV6 => read_kernel(sock, kernel.sock_ipv6)?,
        _ => return Some(Peer { family, descriptor, ..Peer::default() }),
    };
    let port = u16::from_be(read_kernel(sock, kernel.sock_port)?);
    Some(Peer { family, port, address, descriptor })
}
