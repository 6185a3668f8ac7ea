//! Holds the samples of connections to the bytes that those have sent.
//!
//! A window is shorter than the turn that clients take, so it favours those that send into a lull,
//! and it may miss a burst altogether. The socket hooks see every read, which tells by how much.
//! Each busy connection has an account of its own. The others share one, as most of them have no
//! sample, and those that do must stand for the rest.

use hotkeys_ebpf::abi::TRANSFER_PLACES;

use super::{batch::Sample, large::is_large, matching::Probed};
use crate::drain::Charge;

/// A connection is busy if it has lately sent this part of the input.
const BUSY: f64 = 1.0 / 128.0;
/// Below this part of the input, what the others send may be no commands at all, as on a cluster's
/// bus. Their estimates are then only ever cut.
const NEGLIGIBLE: f64 = 1.0 / 16.0;
/// Estimates this close to the truth are left alone, as uneven weights add noise of their own.
const CLOSE_ENOUGH: f64 = 0.04;
/// What one settlement keeps of the bytes before it, so that all this is of the last few seconds.
const KEPT: f64 = 0.9;
/// A sample's weight grows by this factor at most, unless it is one of this many in a burst.
const MOST_GROWTH: f64 = 4.0;
const BURST: usize = 16;
/// A longer request would pass for many small ones.
const ORDINARY_REQUEST: u64 = 1024;

/// All amounts are bytes of requests.
#[derive(Clone, Copy, Default)]
struct Account {
    sent: f64,
    /// Sent and not accounted for.
    owed: f64,
    /// What this batch's samples stand for, and those of them that are in slices that held a burst.
    estimated: f64,
    burst_bytes: f64,
    burst_samples: usize,
    /// What its samples' weights are multiplied by, and what is added to those of a burst.
    factor: f64,
    burst_weight: f64,
}

#[derive(Clone, Copy, Default)]
struct Connection {
    own: Account,
    /// `None` if its input is not known for this batch.
    inflow: Option<f64>,
    /// The part of its input that the probes have measured since the last settlement.
    measured: f64,
    is_busy: bool,
}

pub struct Connections {
    /// By a descriptor's place.
    places: Vec<Connection>,
    shared: Account,
}

impl Default for Connections {
    fn default() -> Self {
        let places = vec![Connection::default(); TRANSFER_PLACES as usize];
        Self { places, shared: Account::default() }
    }
}

fn place_of(charge: &Charge) -> usize {
    (charge.origin.peer.descriptor % TRANSFER_PLACES) as usize
}

impl Connections {
    /// Tells of the bytes of the same time as the next batch.
    pub fn note_inflow(&mut self, inflow: &[Option<u64>]) {
        for (place, connection) in self.places.iter_mut().enumerate() {
            connection.inflow = inflow.get(place).copied().flatten().map(|bytes| bytes as f64);
        }
    }

    /// While every command is counted, this and [`Self::pass`] keep track of what is read and not run
    /// yet. A large transaction is read whole before it makes sampling begin.
    pub fn note_measured(&mut self, charge: &Charge) {
        self.places[place_of(charge)].measured += charge.cost.bytes_in as f64;
    }

    /// Ends a batch that has no samples.
    pub fn pass(&mut self, inflow: &[Option<u64>]) {
        self.note_inflow(inflow);
        self.credit();
    }

    /// Sets the samples' weights. `transfers` are the large ones of the batch.
    pub fn weigh(&mut self, transfers: &[Charge], samples: &mut [Sample], slices: &[Probed]) {
        for charge in samples.iter().filter_map(Sample::due).chain(transfers) {
            self.note_measured(charge);
            if is_large(&charge.cost) && charge.cost.bytes_in > ORDINARY_REQUEST {
                self.places[place_of(charge)].inflow = None;
            }
        }
        let all_sent = self.credit();
        for slice in slices {
            for sample in &samples[slice.samples.clone()] {
                let Some((account, bytes)) = self.account_of(sample) else { continue };
                account.estimated += bytes * slice.weight;
                if slice.samples.len() >= BURST {
                    account.burst_bytes += bytes;
                    account.burst_samples += 1;
                }
            }
        }
        self.places.iter_mut().for_each(|connection| connection.own.correct(true));
        self.shared.correct(self.shared.sent >= NEGLIGIBLE * all_sent);
        for slice in slices {
            for sample in samples[slice.samples.clone()].iter_mut().filter(|it| !it.stands_alone) {
                sample.weight = self.account_of(sample).map_or(slice.weight, |(account, _)| {
                    slice.weight * account.factor
                        + if slice.samples.len() >= BURST { account.burst_weight } else { 0.0 }
                });
            }
        }
    }

    /// The sample has stood for requests of so many `bytes`. What its command's timer did not allow
    /// may have been read and not run yet, so most of that is owed again.
    pub fn note_charged(&mut self, sample: &Sample, bytes: u64) {
        if let Some((account, each)) = self.account_of(sample) {
            account.owed += KEPT * (each * sample.weight - bytes as f64);
        }
    }

    /// Opens the accounts for a batch, and returns what all connections have lately sent.
    fn credit(&mut self) -> f64 {
        for connection in &mut self.places {
            connection.own.open(connection.bytes());
        }
        let all_sent: f64 = self.places.iter().map(|connection| connection.own.sent).sum();
        let mut by_others = [0.0; 2];
        for connection in &mut self.places {
            connection.is_busy = connection.own.sent > BUSY * all_sent;
            if !connection.is_busy {
                let [sent, measured] = connection.bytes();
                (connection.own.owed, by_others) =
                    (0.0, [by_others[0] + sent, by_others[1] + measured]);
            }
            connection.measured = 0.0;
        }
        self.shared.open(by_others);
        all_sent
    }

    /// With the bytes of the sample's request.
    fn account_of(&mut self, sample: &Sample) -> Option<(&mut Account, f64)> {
        let charge = sample.charge.as_deref().filter(|charge| !is_large(&charge.cost))?;
        (charge.origin.peer.descriptor != 0 && !sample.stands_alone).then_some(())?;
        let connection = &mut self.places[place_of(charge)];
        connection.inflow?;
        let account = if connection.is_busy { &mut connection.own } else { &mut self.shared };
        Some((account, charge.cost.bytes_in as f64))
    }
}

impl Connection {
    /// Sent and measured.
    fn bytes(&self) -> [f64; 2] {
        self.inflow.map_or([0.0; 2], |sent| [sent, self.measured])
    }
}

impl Account {
    fn open(&mut self, [bytes, measured]: [f64; 2]) {
        let sent = self.sent * KEPT + bytes;
        let owed = (self.owed + bytes - measured).clamp(-sent, sent);
        *self = Self { sent, owed, ..Self::default() };
    }

    fn correct(&mut self, may_grow: bool) {
        let is_close = (self.estimated - self.owed).abs() <= CLOSE_ENOUGH * self.sent;
        let wanted = if is_close { self.estimated } else { self.owed.max(0.0) };
        let wanted = if may_grow { wanted } else { wanted.min(self.estimated) };
        self.factor = (wanted / self.estimated.max(1.0)).min(MOST_GROWTH);
        let scaled = self.estimated * self.factor;
        if self.burst_samples >= BURST {
            self.burst_weight = (wanted - scaled) / self.burst_bytes.max(1.0);
        }
        self.owed -= scaled + self.burst_weight * self.burst_bytes;
    }
}
