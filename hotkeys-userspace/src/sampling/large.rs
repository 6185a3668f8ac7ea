//! Charges the large transfers that the socket hooks report, once: a probe or a look may have seen
//! the same command.

use std::collections::VecDeque;

use hotkeys_ebpf::abi::{LARGE_TRANSFER, Peer};

use super::{batch::first_key, runs::Runs};
use crate::drain::{Charge, Cost, Estimate, transfer::Piece};

/// A reply begins to be written within this long of its command's last look, in nanoseconds.
const WRITE_DELAY: u64 = 20_000_000;
/// Large commands, and exchanges that are being written, that are remembered.
const REMEMBERED: usize = 256;

/// Who else has seen a large sample.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Witness {
    #[default]
    Nobody,
    /// The hooks, which name all transfers like it, so the sample need stand for none.
    Hooks,
    /// The hooks, which name those like it that a look sees too.
    HooksAndLooks,
}

pub enum Verdict {
    Charge(Box<Charge>),
    /// It is that of the sample with this index.
    Sampled(usize, Witness),
    Nothing,
}

/// A large sample whose reply is yet to be written.
struct Unwritten {
    peer: Peer,
    key: Option<u64>,
    /// Until its batch is settled.
    index: Option<usize>,
}

#[derive(Default)]
pub struct Large {
    unwritten: VecDeque<Unwritten>,
    /// Exchanges whose further pieces are charged, and to what.
    growing: VecDeque<(u64, Charge)>,
}

pub fn is_large(cost: &Cost) -> bool {
    cost.bytes_in.saturating_add(cost.bytes_out) >= LARGE_TRANSFER
}

/// What tells it from other commands of its pipeline. A script's keys need not be those that it names.
fn key_of(charge: &Charge) -> Option<u64> {
    (charge.signature == 0).then(|| first_key(charge))
}

fn remember<T>(recent: &mut VecDeque<T>, item: T) {
    if recent.len() == REMEMBERED {
        recent.pop_front();
    }
    recent.push_back(item);
}

impl Large {
    pub fn note_sample(&mut self, charge: &Charge, index: usize) {
        let (peer, key) = (charge.origin.peer, key_of(charge));
        self.unwritten.retain(|other| (other.peer, other.key) != (peer, key));
        remember(&mut self.unwritten, Unwritten { peer, key, index: Some(index) });
    }

    /// The batch has been settled. What was unwritten at the last settlement will not be reported.
    pub fn forget_indices(&mut self) {
        self.unwritten.retain_mut(|sample| sample.index.take().is_some());
    }

    pub fn judge(&mut self, piece: Piece, runs: &mut Runs) -> Verdict {
        let Piece { noticed_ns, is_first, is_named, is_pipelined, mut charge } = piece;
        if !is_first {
            let known = self.growing.iter().rfind(|(id, _)| *id == noticed_ns);
            return known
                .map_or(Verdict::Nothing, |(_, first)| measured(first.clone(), charge.cost));
        }
        let (peer, own_key) = (charge.origin.peer, first_key(&charge));
        let may_be = |key: Option<u64>| !is_pipelined || key.is_none_or(|key| key == own_key);
        let sampled = self.unwritten.iter().rfind(|other| other.peer == peer && may_be(other.key));
        let sampled = sampled.map(|sample| sample.index);
        self.unwritten.retain(|other| other.peer != peer);
        if let Some(index) = sampled {
            let witness = if is_named { Witness::Hooks } else { Witness::HooksAndLooks };
            return index.map_or(Verdict::Nothing, |index| Verdict::Sampled(index, witness));
        }
        let looked_at = runs.open_mut().rfind(|run| {
            run.charge.origin.peer == peer
                && (run.first_look_ns..run.last_look_ns + WRITE_DELAY).contains(&noticed_ns)
                && run.charge.cost.bytes_in > 0
                && may_be(key_of(&run.charge))
                && (!is_named || run.charge.origin.command == charge.origin.command)
        });
        let mut cost = charge.cost;
        match looked_at {
            // The run is charged the call and the time, and the transfer the bytes.
            Some(run) => {
                (cost.calls, run.charge.cost) = (0, Cost::default());
                charge = run.charge.clone();
            }
            None if is_named => {}
            None => return Verdict::Nothing,
        }
        remember(&mut self.growing, (noticed_ns, charge.clone()));
        measured(charge, cost)
    }
}

/// The bytes are exact. Others like it may have gone unnamed, so the row is an estimate all the same.
fn measured(charge: Charge, cost: Cost) -> Verdict {
    let estimate = Some(Estimate { seen: cost, cluster: 0, noise: [0.005; 3] });
    Verdict::Charge(Box::new(Charge { cost, estimate, ..charge }))
}
