//! Finds the stand-in clients through which scripts run their commands.
//!
//! No version exports them, but while a script runs each keeps one next to the script's caller: in
//! the globals, or in the script's context on the stack.

use std::time::{Duration, Instant};

use crate::{
    layout::running::RunningLayout,
    server::{memory::Memory, process::Process},
};

/// The context lies within this many bytes of the stack's base.
const STACK_SEARCHED: u64 = 16 << 10;
const SEARCH_PERIOD: Duration = Duration::from_millis(50);
const MAX_KNOWN: usize = 4;

#[derive(Default)]
pub struct StandIns {
    known: Vec<u64>,
    last_search: Option<Instant>,
}

/// Whether a command is running inside the one that a client sent, not counting `EXEC`.
pub fn is_nested(running: &RunningLayout, memory: &dyn Memory) -> bool {
    let depths = || running.nesting.iter().filter_map(|&at| memory.int(at, 0));
    // The least is the flag of `EXEC`, which the counts include.
    depths().max().zip(depths().min()).is_some_and(|(most, least)| most >= least + 2)
}

impl StandIns {
    /// Where it may be, the likeliest first. Their memory is only to be trusted as far as any is.
    pub fn known(&self) -> &[u64] {
        &self.known
    }

    pub fn prefer(&mut self, client: u64) {
        self.known.retain(|&other| other != client);
        self.known.insert(0, client);
        self.known.truncate(MAX_KNOWN);
    }

    /// The neighbours of every mention of `caller`, unless there was a search a moment ago.
    pub fn search(&mut self, caller: u64, running: &RunningLayout, process: &Process) -> Vec<u64> {
        if self.last_search.is_some_and(|when| when.elapsed() < SEARCH_PERIOD) {
            return Vec::new();
        }
        self.last_search = Some(Instant::now());
        let base = process.proc().stat().map_or(0, |stat| stat.startstack & !7);
        let mut found = Vec::new();
        for region in [running.globals.clone(), base.saturating_sub(STACK_SEARCHED)..base] {
            let mut words = vec![0_u64; (region.end - region.start) as usize / 8];
            if process.read(region.start, bytemuck::cast_slice_mut(&mut words)).is_some() {
                let around = words.windows(3).filter(|words| words[1] == caller);
                found.extend(around.flat_map(|words| [words[0], words[2]]));
            }
        }
        found.retain(|&word| word != caller && word >= 1 << 16 && word % 8 == 0);
        found
    }
}
