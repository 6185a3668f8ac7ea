//! What the probe knows of the server and of the kernel.

use bytemuck::{Pod, Zeroable};

/// The probe copies this much of a `client` at most, so every offset must lie below it.
pub const CLIENT_SPAN: u32 = 2048;
/// How much of the `server` global a snapshot holds at most.
pub const GLOBALS_SPAN: u32 = 16_384;

/// Where Valkey sends strings without copying them, its output is a series of chunks: each a header
/// that begins with its length, and then either text or references to strings.
pub mod chunk {
    /// In 9.0.0.
    pub const HEADER: u64 = 19;
    /// In a header: the byte whose lowest bit marks a chunk of references.
    pub const TYPE_AT: u64 = 18;
    /// A reference is two pointers: to an object, and to its text.
    pub const REFERENCE_LEN: u64 = 16;
}

pub const MAX_ENTRIES: usize = 8;

/// What a probed instruction shows.
pub mod role {
    /// `call()` has returned.
    pub const RETURN: u64 = 0;
    pub const CALL: u64 = 1;
    pub const UNBLOCK: u64 = 2;
    pub const UNBLOCK_STATS: u64 = 3;
    /// The clients that were released have their replies, which are yet to be sent.
    pub const SERVED: u64 = 4;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Entry {
    pub address: u64,
    /// One of [`role`].
    pub role: u64,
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
    /// Nonzero on arm64, and 0 on x86-64.
    pub is_arm64: u64,
    pub call_entry: u64,
    /// The entries of the other probed functions, and of any clones of `call()`. Unused ones are 0.
    pub entries: [Entry; MAX_ENTRIES],
    /// The function that runs clients' commands: a call from elsewhere is a nested one.
    pub dispatcher_start: u64,
    pub dispatcher_end: u64,
    pub globals: u64,
    pub globals_len: u64,
    /// The `CLIENT ID` of the daemon's control connection, or 0 while there is none.
    pub own_client: u64,
}

impl Server {
    #[inline(always)]
    pub fn role_of(&self, site: u64) -> u64 {
        if site == self.call_entry {
            return role::CALL;
        }
        let mut used = self.entries.iter().take_while(|entry| entry.address != 0);
        used.find(|entry| entry.address == site).map_or(role::RETURN, |entry| entry.role)
    }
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
    /// Before Redis 6.2, the table of the keys that a blocked client waits for...
    pub waited_keys: u32,
    /// ...and, not an offset, the id of a command whose arguments are all keys.
    pub all_keys_command: u32,
    /// On Valkey 9.0.0, whose count of a reply needs completing: the fixed buffer, its fill, and the list.
    pub chunks_buffer: u32,
    pub chunks_fill: u32,
    pub chunks_list: u32,
    /// In `connection`; 0 if the client holds the descriptor in place of one, as in Redis 5.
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
    pub socket_file: u32,
    pub reserved: u32,
    pub sock_family: u32,
    pub sock_port: u32,
    pub sock_ipv4: u32,
    pub sock_ipv6: u32,
    pub known: u32,
}
