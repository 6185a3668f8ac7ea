//! Finding the server, and talking to it.

pub mod commands;
pub mod control;
pub mod elf;
pub mod facts;
pub mod find;
pub mod listeners;
pub mod memory;
pub mod process;
mod route;
pub mod slots;
pub mod statistics;

use std::fmt;

/// The server cannot answer now but may later: it is loading, busy, stopped or full.
#[derive(Debug)]
pub struct Unavailable(pub String);

impl fmt::Display for Unavailable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the server is not answering ({}); try again once it does", self.0)
    }
}

impl std::error::Error for Unavailable {}
