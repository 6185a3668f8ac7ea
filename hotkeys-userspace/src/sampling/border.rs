//! Where the part of a command that samples stand for ends, and that of the looks begins.
//!
//! A look asks to wait for [`SLOW`], but reading and waking take time too, on a virtual machine
//! twice as much again. What ends within the real wait is left to the samples.

use std::{collections::VecDeque, time::Duration};

use super::{SLOW, batch::first_key};
use crate::drain::Charge;

/// How many of the latest slow commands are remembered.
const REMEMBERED: usize = 64;

pub struct Border {
    wait: Duration,
    /// Commands, each with a hash of its first key.
    lately_slow: VecDeque<(u16, u64)>,
}

impl Default for Border {
    fn default() -> Self {
        Self { wait: SLOW, lately_slow: VecDeque::new() }
    }
}

impl Border {
    pub fn set_wait(&mut self, wait: Duration) {
        self.wait = wait.max(SLOW);
    }

    pub fn wait_ns(&self) -> f64 {
        self.wait.as_nanos() as f64
    }

    /// Notes a slow command, and returns whether it has lately been slow with the same key.
    pub fn note_slow(&mut self, charge: &Charge) -> bool {
        let kind = (charge.origin.command, first_key(charge));
        let is_known = self.lately_slow.contains(&kind);
        if !is_known {
            self.lately_slow.truncate(REMEMBERED - 1);
            self.lately_slow.push_front(kind);
        }
        is_known
    }

    /// The border for a sample that took longer than [`SLOW`]. Once may have been an interrupt,
    /// whose time must not be multiplied and given to a key that happened to be there.
    pub fn of_slow(&mut self, charge: &Charge, is_usually_slow: bool) -> f64 {
        let border = if self.note_slow(charge) || is_usually_slow { self.wait } else { SLOW };
        border.as_nanos() as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_was_slow_once_is_not_taken_to_be_so_always() {
        let (mut border, mut charge) = (Border::default(), Charge::default());
        border.set_wait(Duration::from_micros(170));
        charge.keys.push(b"key");
        assert_eq!([false; 2].map(|usually| border.of_slow(&charge, usually)), [60e3, 170e3]);
        assert_eq!(border.of_slow(&Charge::default(), true), 170e3);
    }
}
