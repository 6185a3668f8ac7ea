//! Looks from outside at what the server is running, which takes no trap and costs it nothing.
//!
//! A thread of its own does the looking, so that nothing else that the daemon waits for delays it.

mod arguments;
mod placement;
mod reader;
mod scripts;
mod timers;

use std::{
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};

pub use self::{placement::Placement, reader::Reader};
use crate::{
    drain::Running,
    probe,
    sampling::{Bound, LOOK_PERIOD, Look},
};

/// While nobody samples, looks only tell whether the server is stuck.
const IDLE_PERIOD: Duration = Duration::from_millis(100);
/// Looks that are kept while the engine is held up.
const MAX_LOOKS: usize = 16_384;

pub struct Lookout(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    reader: Reader,
    mode: Mode,
    looks: Vec<Look>,
    bounds: Vec<Bound>,
    last_look: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Idle,
    Sampling,
    Ended,
}

impl Lookout {
    pub fn start(reader: Reader) -> Result<Self> {
        let state = State {
            reader,
            mode: Mode::Idle,
            looks: Vec::new(),
            bounds: Vec::new(),
            last_look: Instant::now(),
        };
        let shared = Arc::new(Shared { state: Mutex::new(state), changed: Condvar::new() });
        let theirs = shared.clone();
        let thread = thread::Builder::new().name("lookout".into());
        thread.spawn(move || theirs.keep_looking()).context("cannot start a thread")?;
        Ok(Self(shared))
    }

    /// Holds the thread up for as long as `work` takes.
    pub fn with_reader<T>(&self, work: impl FnOnce(&mut Reader) -> T) -> T {
        work(&mut self.0.lock().reader)
    }

    /// While sampling, looks are frequent and are kept.
    pub fn set_sampling(&self, is_sampling: bool) {
        let mut state = self.0.lock();
        state.mode = if is_sampling { Mode::Sampling } else { Mode::Idle };
        state.looks.clear();
        state.bounds.clear();
        state.last_look = Instant::now();
        self.0.changed.notify_one();
    }

    pub fn take_looks(&self) -> (Vec<Look>, Vec<Bound>) {
        let state = &mut *self.0.lock();
        (std::mem::take(&mut state.looks), std::mem::take(&mut state.bounds))
    }

    pub fn is_in_a_slow_command(&self) -> bool {
        self.with_reader(Reader::running).is_some()
    }

    /// The command that the server has been running for a noticeable time, if it is.
    pub fn running(&self) -> Option<Running> {
        self.with_reader(Reader::running).filter(|running| running.elapsed >= IDLE_PERIOD)
    }
}

impl Drop for Lookout {
    fn drop(&mut self) {
        self.0.lock().mode = Mode::Ended;
        self.0.changed.notify_one();
    }
}

impl State {
    fn keep(&mut self, look: Option<Look>) {
        let has_room = self.looks.len() < MAX_LOOKS;
        self.bounds.extend(self.reader.take_bound().filter(|_| has_room));
        self.looks.extend(look.filter(|_| has_room));
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn keep_looking(&self) {
        // Without it, looks on a busy host are late, and each stands for longer.
        drop(probe::request_punctual_wakeups());
        let mut placement = Placement::default();
        let mut state = self.lock();
        while state.mode != Mode::Ended {
            if state.mode == Mode::Sampling {
                placement.keep_clear_of(state.reader.process());
            }
            let since_last = std::mem::replace(&mut state.last_look, Instant::now()).elapsed();
            let look = state.reader.look(since_last);
            let period = if state.mode == Mode::Sampling {
                state.keep(look);
                // Evenly spaced looks would alias with periodic traffic.
                LOOK_PERIOD.mul_f64(0.8 + 0.4 * fastrand::f64())
            } else {
                IDLE_PERIOD
            };
            let wait = period.saturating_sub(state.last_look.elapsed()).max(period / 2);
            state =
                self.changed.wait_timeout(state, wait).unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}
