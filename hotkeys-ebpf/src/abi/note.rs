//! What the probe tells of a command besides its cost and its keys.

use bytemuck::{Pod, Zeroable};

/// Names of clients, users and libraries are cut to this many bytes.
pub const MAX_CALLER_LEN: usize = 255;
/// A longer script gets no name.
pub const MAX_SCRIPT_LEN: u32 = 1 << 20;
/// Clients whose names both sides remember, each at its id modulo this.
pub const CALLER_PLACES: usize = 4096;

/// Comes before the record that it belongs to. Its contents follow it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Note {
    /// [`kind::NOTE`](super::kind::NOTE). This field and the next two are those of that record.
    pub kind: u16,
    pub command: u16,
    pub sequence: u32,
    pub client: u64,
    /// One of [`topic`].
    pub topic: u32,
    /// Of a text, all of its length.
    pub full_len: u32,
}

pub mod topic {
    /// The client's name, user and library, each ended by a zero. They hold until the next such note.
    pub const CALLER: u32 = 0;
    /// The text that the command's [`content`](super::content) speaks of, or the next piece of it.
    pub const TEXT: u32 = 1;
    /// Its numbers, each a `u32`.
    pub const NUMBERS: u32 = 2;
}

/// What there is to note of a command.
pub mod content {
    pub const NONE: u32 = 0;
    /// The first argument is the text.
    pub const SCRIPT_BODY: u32 = 1;
    pub const SCRIPT_SHA: u32 = 2;
    pub const FUNCTION: u32 = 3;
    pub const PATTERN: u32 = 4;
    /// The text follows the option `MATCH`.
    pub const MATCH_OPTION: u32 = 5;
    /// The text is the channel. The numbers are the message's length and the count of receivers.
    pub const MESSAGE: u32 = 6;
    /// Each key is followed by a value. The numbers are their lengths.
    pub const VALUES_IN: u32 = 7;
    /// The reply has a value for each key. The numbers are the sizes of its header and of each value.
    pub const VALUES_OUT: u32 = 8;
    /// The reply's first string, which is the text, is the key that served it.
    pub const POP: u32 = 9;
    /// The same, if the reply has only one element.
    pub const STREAMS: u32 = 10;

    /// By the command's name.
    pub fn of(name: &str) -> u32 {
        match name {
            "eval" | "eval_ro" => SCRIPT_BODY,
            "evalsha" | "evalsha_ro" => SCRIPT_SHA,
            "fcall" | "fcall_ro" => FUNCTION,
            "keys" => PATTERN,
            "scan" => MATCH_OPTION,
            "publish" | "spublish" => MESSAGE,
            "mset" | "msetnx" => VALUES_IN,
            "mget" | "json.mget" => VALUES_OUT,
            "blpop" | "brpop" | "bzpopmin" | "bzpopmax" | "blmpop" | "bzmpop" | "lmpop"
            | "zmpop" => POP,
            "xread" | "xreadgroup" => STREAMS,
            _ => NONE,
        }
    }
}

/// Where a client keeps its names and its output. An offset that could not be learned is 0.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Contents {
    /// Bytes of `client` that cover the next three offsets.
    pub client_len: u32,
    pub name: u32,
    pub user: u32,
    pub library: u32,
    /// The fill of the fixed reply buffer, and the list that takes the overflow.
    pub fill: u32,
    pub list: u32,
    /// That buffer, or from Redis 7 on a pointer to it.
    pub buffer: u32,
    pub buffer_is_pointer: u32,
    /// Where the text begins in a block of that list.
    pub block_text: u32,
    pub reserved: u32,
}
