//! Since Redis 7 a transaction reaches the replicas in one piece, after its last command. Its
//! writes are held here until `EXEC` ends, and then share those bytes by the size of their requests.

use super::{Charge, Event};

/// Writes beyond this many keys are charged at once, and their share is left unattributed.
const MAX_HELD_KEYS: usize = 8192;

#[derive(Default)]
pub struct Transaction {
    held: Vec<Charge>,
    held_keys: usize,
    /// The request bytes of all its writes, held or not.
    pub write_bytes: u64,
    /// What its commands were charged, which the `EXEC` that contains them must not be again.
    pub reply_bytes: u64,
    pub stream_bytes: u64,
    pub commands: u32,
}

impl Transaction {
    /// Returns false if the caller must post the write itself.
    pub fn hold(&mut self, write: &Charge) -> bool {
        self.write_bytes = self.write_bytes.saturating_add(write.cost.bytes_in);
        self.held_keys += write.keys.len().max(1);
        let fits = self.held_keys <= MAX_HELD_KEYS;
        if fits {
            self.held.push(write.clone());
        }
        fits
    }

    /// Posts the held writes with their shares of `replicated`, and returns what none of them took.
    pub fn settle(&mut self, mut replicated: u64, post: &mut impl FnMut(Event<'_>)) -> u64 {
        let Self { held, mut write_bytes, .. } = std::mem::take(self);
        for mut write in held {
            let own = u128::from(write.cost.bytes_in);
            let share = (u128::from(replicated) * own).checked_div(write_bytes.into()).unwrap_or(0);
            let share = replicated.min(share as u64);
            replicated -= share;
            write_bytes = write_bytes.saturating_sub(write.cost.bytes_in);
            write.cost.bytes_to_replicas = write.cost.bytes_to_replicas.saturating_add(share);
            post(Event::Charge(&write));
        }
        replicated
    }
}
