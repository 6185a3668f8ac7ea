//! Holds each busy connection's samples to the bytes that it has sent.
//!
//! A window is shorter than the turn that clients take, so it favours those that send into a lull,
//! and it may miss a burst altogether. The socket hooks see every read, which tells by how much.

use std::collections::HashMap;

use hotkeys_ebpf::abi::Peer;

use super::{batch::Sample, large::is_large, matching::Probed};

/// Estimates this close to the truth are left alone, as uneven weights add noise of their own.
const CLOSE_ENOUGH: f64 = 0.04;
/// What one settlement keeps of the bytes before it, so that the above is of the last few seconds.
const KEPT: f64 = 0.9;
/// A sample's weight grows by this factor at most, unless it is one of this many in a burst.
const MOST_GROWTH: f64 = 4.0;
const BURST: usize = 16;

/// All amounts are bytes of requests.
#[derive(Clone, Copy, Default)]
struct Connection {
    sent: f64,
    /// Sent and not accounted for.
    owed: f64,
    /// Its input is known for this batch.
    batch: Option<Batch>,
}

#[derive(Clone, Copy, Default)]
struct Batch {
    estimated: f64,
    /// Of its samples in slices that held a burst.
    burst_bytes: f64,
    burst_samples: f64,
    /// What its samples' weights are multiplied by, and what is added to those of a burst.
    factor: f64,
    burst_weight: f64,
}

#[derive(Default)]
pub struct Connections(HashMap<(u16, [u8; 16]), Connection, foldhash::fast::RandomState>);

impl Connections {
    fn batch_of(&mut self, sample: &Sample) -> Option<(&mut f64, &mut Batch, f64)> {
        let charge = sample.charge.as_ref().filter(|charge| !is_large(&charge.cost))?;
        let Peer { port, address, .. } = charge.origin.peer;
        let Connection { owed, batch, .. } = self.0.get_mut(&(port, address))?;
        Some((owed, batch.as_mut()?, charge.cost.bytes_in as f64))
    }

    /// Sets the samples' weights. `inflow` has the bytes of the same time as the batch.
    pub fn weigh(&mut self, inflow: &[(Peer, u64)], samples: &mut [Sample], slices: &[Probed]) {
        // Connections come and go.
        if self.0.len() > 4 * inflow.len() + 256 {
            self.0.retain(|_, connection| connection.batch.is_some());
        }
        self.0.values_mut().for_each(|connection| connection.batch = None);
        for &(peer, bytes) in inflow {
            let connection = self.0.entry((peer.port, peer.address)).or_default();
            connection.sent = connection.sent * KEPT + bytes as f64;
            connection.owed = (connection.owed + bytes as f64).min(connection.sent);
            connection.batch = Some(Batch::default());
        }
        for slice in slices {
            for sample in &samples[slice.samples.clone()] {
                let Some((owed, batch, bytes)) = self.batch_of(sample) else { continue };
                *owed -= if sample.is_due { bytes } else { 0.0 };
                batch.estimated += bytes * slice.weight;
                if slice.samples.len() >= BURST {
                    (batch.burst_bytes, batch.burst_samples) =
                        (batch.burst_bytes + bytes, batch.burst_samples + 1.0);
                }
            }
        }
        self.0.values_mut().for_each(Connection::correct);
        for slice in slices {
            for sample in &mut samples[slice.samples.clone()] {
                sample.weight = self.batch_of(sample).map_or(slice.weight, |(_, batch, _)| {
                    slice.weight * batch.factor
                        + if slice.samples.len() >= BURST { batch.burst_weight } else { 0.0 }
                });
            }
        }
    }
}

impl Connection {
    fn correct(&mut self) {
        let Some(batch) = &mut self.batch else { return };
        let slack = CLOSE_ENOUGH * self.sent;
        let wanted = if (batch.estimated - self.owed).abs() <= slack {
            batch.estimated
        } else {
            self.owed.max(0.0)
        };
        batch.factor = (wanted / batch.estimated.max(1.0)).min(MOST_GROWTH);
        let scaled = batch.estimated * batch.factor;
        if batch.burst_samples >= BURST as f64 {
            batch.burst_weight = (wanted - scaled) / batch.burst_bytes.max(1.0);
        }
        self.owed -= scaled + batch.burst_weight * batch.burst_bytes;
    }
}
