//! Where a command's keys are, as the server's `COMMAND` reply says.

use bytemuck::{Pod, Zeroable};

/// Entries in the `RULES` map. Entry 0 stands for any command that is not in the table.
pub const MAX_COMMANDS: u32 = 4096;
pub const MAX_KEY_SPECS: usize = 4;
pub const KEYWORD_LEN: usize = 16;

/// The key of the `COMMAND_IDS` map: a full command name, padded with zeros.
pub type CommandName = [u8; 64];

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Rule {
    pub spec_count: u32,
    /// Nonzero if the command may leave its client waiting.
    pub may_block: u32,
    /// One of [`content`](super::content).
    pub content: u32,
    pub specs: [KeySpec; MAX_KEY_SPECS],
}

/// One run of keys.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct KeySpec {
    /// Lower case, padded with zeros. If there is one, the run begins just after it.
    pub keyword: [u8; KEYWORD_LEN],
    pub keyword_len: u32,
    /// If not 0, this many bytes from the keyword's start are a keyword too.
    pub short_keyword_len: u32,
    /// A search backwards does not reach this argument.
    pub search_limit: u32,
    /// The argument where the run or the search for the keyword begins. Negative: search backwards.
    pub begin: i32,
    /// Nonzero if the argument at `count_at` holds the number of keys, which begin at `first`.
    pub counted: u32,
    pub count_at: u32,
    pub first: u32,
    /// Otherwise the last key, from the run's beginning or, if negative, from the command's end.
    pub last: i32,
    /// If above 1, only this fraction of the remaining arguments are keys.
    pub limit: u32,
    pub step: u32,
    /// Nonzero if an empty argument here is a placeholder, not a key.
    pub skip_empty: u32,
}
