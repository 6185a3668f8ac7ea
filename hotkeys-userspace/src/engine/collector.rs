//! Moves what the probe and the lookout have gathered to the tallies: straight there while every
//! command is counted, and otherwise through the estimator.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use hotkeys_ebpf::abi::flag;

use super::{
    attachment::Attachment,
    meter::Traffic,
    observed::Observed,
    tallies::{Demand, Tallies},
};
use crate::{
    drain::{
        Charge, Event,
        ledger::{Context, Ledger},
        transfer::{self, Transfers},
    },
    lookout::{Lookout, Reader},
    sampling::{Audit, Connections, Estimator, Readings, Slice, Timer, Timers},
    server::{commands::Effect, memory::Memory, slots, statistics::Statistics},
};

/// After any of these the server may send what is no command's reply.
const PUSHING_COMMANDS: [&str; 6] =
    ["monitor", "subscribe", "psubscribe", "ssubscribe", "client|tracking", "client"];
/// What TLS may add to a write, at most.
const FRAMING_BYTES: u64 = 128;

enum Regime {
    Exact(Audit, Connections),
    Sampling(Box<Estimator>),
}

pub struct Collector {
    regime: Regime,
    ledger: Ledger,
    transfers: Transfers,
    database_numbers: HashMap<u64, u32, foldhash::fast::RandomState>,
    /// A command was seen that may have changed the server's modules or replicas.
    facts_are_stale: bool,
    /// The calls of all commands that may wait, and when that last grew.
    waits: (u64, Instant),
}

impl Collector {
    pub fn new(server: &mut Observed) -> Self {
        server.attachment.probes.drain(|_| {});
        Self {
            regime: Regime::Exact(Audit::default(), Connections::default()),
            ledger: Ledger::default(),
            transfers: Transfers::default(),
            database_numbers: HashMap::default(),
            facts_are_stale: false,
            waits: (0, Instant::now()),
        }
    }

    pub fn is_sampling(&self) -> bool {
        matches!(self.regime, Regime::Sampling(_))
    }

    pub fn take_facts_are_stale(&mut self) -> bool {
        std::mem::take(&mut self.facts_are_stale)
    }

    /// Call these with the probes in, and nothing left to settle.
    pub fn count_each(&mut self, server: &mut Observed) {
        server.lookout.set_sampling(false);
        server.attachment.probes.take_inflow();
        let audit = Audit::new(&server.lookout.with_reader(Reader::timers));
        self.regime = Regime::Exact(audit, Connections::default());
    }

    pub fn sample(&mut self, server: &mut Observed, trap_cost: Duration) {
        let (mut connections, inflow) =
            (Connections::default(), server.attachment.probes.take_inflow());
        if let Regime::Exact(_, earlier) = &mut self.regime {
            earlier.pass(&inflow);
            std::mem::swap(earlier, &mut connections);
        }
        self.waits.1 = Instant::now();
        let timers = server.lookout.with_reader(Reader::timers);
        self.regime = Regime::Sampling(Box::new(Estimator::new(&timers, trap_cost, connections)));
        server.lookout.set_sampling(true);
    }

    /// Empties the ring. If the probes `have_left`, what they were in the middle of ends too.
    pub fn drain(
        &mut self,
        have_left: bool,
        demand: &Demand,
        server: &mut Observed,
        tallies: &mut Tallies,
    ) {
        let Observed { attachment, table, lookout, .. } = server;
        let Attachment { probes, process, calibration, facts, .. } = attachment;
        let mut database_number = |address: u64| match calibration.database_id {
            Some(id) if address != 0 => *(self.database_numbers.entry(address))
                .or_insert_with(|| process.int(address, id).unwrap_or(0)),
            _ => 0,
        };
        let replicas = facts.replicas.into();
        let mut context = Context {
            table,
            replicas,
            is_replica: facts.is_replica,
            windowed: matches!(self.regime, Regime::Sampling(_)),
            database_number: &mut database_number,
        };
        let mut post = |regime: &mut Regime, event: Event<'_>| {
            let keyless = match event {
                Event::Charge(charge) if charge.key_count == 0 => {
                    Some(table.get(charge.origin.command))
                }
                _ => None,
            };
            self.facts_are_stale |= keyless.is_some_and(|command| command.changes_facts());
            match regime {
                Regime::Sampling(estimator) => estimator.observe(event),
                Regime::Exact(audit, connections) => {
                    audit.observe(event);
                    // These reset the server's statistics, or run commands that it does not count.
                    if keyless.is_some_and(|command| {
                        matches!(&*command.name, "config" | "config|resetstat" | "debug")
                    }) {
                        audit.excuse();
                    }
                    if let Event::Charge(charge) = event {
                        connections.note_measured(charge);
                        tallies.post(charge);
                    }
                }
            }
        };
        probes.drain(|record| {
            if !transfer::is_transfer(record) {
                return self
                    .ledger
                    .read(record, &mut context, &mut |event| post(&mut self.regime, event));
            }
            let Regime::Sampling(estimator) = &mut self.regime else { return };
            let complete = |descriptor, charge: &mut Charge| {
                lookout.with_reader(|reader| reader.add_client_at(descriptor, charge));
                mark(charge, demand);
            };
            if let Some(piece) = self.transfers.read(record, table, replicas, complete) {
                pass_looks(estimator, demand, lookout, replicas);
                estimator.transfer(piece);
            }
        });
        if have_left {
            self.ledger.interrupt(&context, &mut |event| post(&mut self.regime, event));
        }
        tallies.rank_queued();
    }

    pub fn end_slice(&mut self, slice: Slice) {
        if let Regime::Sampling(estimator) = &mut self.regime {
            estimator.end_slice(slice);
        }
    }

    /// Whether clients may lately have been waiting for data.
    pub fn expects_waits(&self) -> bool {
        const LATELY: Duration = Duration::from_millis(1500);
        self.waits.1.elapsed() < LATELY
    }

    pub fn is_ripe(&self) -> bool {
        matches!(&self.regime, Regime::Sampling(estimator) if estimator.is_ripe())
    }

    /// The timers to settle by. Drain after this: every command that they count must be in a sample
    /// by then if it is to be in any, or an estimate would stand for it too.
    pub fn read_timers(
        &mut self,
        demand: &Demand,
        server: &Observed,
    ) -> Option<Vec<Option<Timer>>> {
        let Regime::Sampling(estimator) = &mut self.regime else { return None };
        pass_looks(estimator, demand, &server.lookout, server.attachment.facts.replicas.into());
        Some(server.lookout.with_reader(Reader::timers))
    }

    /// Charges the samples so far.
    pub fn settle(
        &mut self,
        timers: &Timers,
        traffic: Option<Traffic>,
        server: &mut Observed,
        tallies: &mut Tallies,
    ) {
        let Regime::Sampling(estimator) = &mut self.regime else { return };
        let probes = &mut server.attachment.probes;
        let is_known = probes.mechanisms.transfers && traffic.is_some_and(|all| all.is_whole);
        let inflow = Some(probes.take_inflow()).filter(|_| is_known).unwrap_or_default();
        estimator.note_wire(traffic.map(|traffic| traffic.bytes_in + traffic.bytes_out), &inflow);
        let of_waits = (0..).zip(timers).filter(|&(id, _)| server.table.get(id).may_block());
        let waits = of_waits.map(|(_, timer)| timer.map_or(0, |timer| timer.calls)).sum();
        if waits != self.waits.0 {
            self.waits = (waits, Instant::now());
        }
        let readings = estimator.settle(timers, &server.table, &mut |charge| tallies.post(charge));
        tallies.rank_queued();
        tallies.note(&readings);
    }

    pub fn write_off(&mut self) {
        if let Regime::Sampling(estimator) = &mut self.regime {
            estimator.write_off();
        }
    }

    /// The server may replicate a woken write after the last event. Read `offset` before draining:
    /// whatever moved the stream that far is then in the ring, or is that write.
    pub fn stream_reached(&mut self, offset: u64, server: &Observed, tallies: &mut Tallies) {
        if self.ledger.awaits_stream() && !self.is_sampling() {
            self.ledger.stream_reached(
                offset,
                server.attachment.facts.replicas.into(),
                &mut |event| {
                    if let Event::Charge(charge) = event {
                        tallies.post(charge);
                    }
                },
            );
            tallies.rank_queued();
        }
    }

    pub fn note_lost(&mut self) {
        match &mut self.regime {
            Regime::Exact(audit, _) => audit.excuse(),
            Regime::Sampling(estimator) => estimator.note_lost(),
        }
    }

    pub fn note_statistics(&mut self, grown: &Statistics) {
        if let Regime::Exact(audit, _) = &mut self.regime
            && (grown.has_subscribers || grown.error_replies > 0)
        {
            audit.note_output(None);
        }
    }

    /// Holds our sums against the server's, while every command is counted.
    pub fn audit(
        &mut self,
        traffic: Option<Traffic>,
        server: &mut Observed,
        tallies: &mut Tallies,
    ) {
        let Regime::Exact(audit, connections) = &mut self.regime else { return };
        connections.pass(&server.attachment.probes.take_inflow());
        let (timers, facts) =
            (server.lookout.with_reader(Reader::timers), &server.attachment.facts);
        // It may have begun before the probes came.
        if server.lookout.running().is_some() {
            audit.excuse();
        }
        let has_run = |name: &&str| {
            let timer = server.table.id_of(name).and_then(|id| *timers.get(usize::from(id))?);
            // Before Redis 7 all of `CLIENT` is one command, which we have sent ourselves.
            timer.is_some_and(|timer| timer.ordinal > if *name == "client" { 64 } else { 0 })
        };
        let only_replies =
            facts.replicas == 0 && facts.cluster.is_none() && !PUSHING_COMMANDS.iter().any(has_run);
        let replies =
            |traffic: Traffic| traffic.bytes_out.saturating_sub(traffic.calls * FRAMING_BYTES);
        audit.note_output(traffic.filter(|_| only_replies).map(replies));
        tallies.note(&Readings {
            discrepancy: audit.check(&timers, &server.table),
            ..Readings::default()
        });
    }
}

fn pass_looks(estimator: &mut Estimator, demand: &Demand, lookout: &Lookout, replicas: u64) {
    estimator.note_wait(lookout.with_reader(|reader| reader.wait()));
    let (looks, bounds) = lookout.take_looks();
    for mut look in looks {
        for charge in look.charge.iter_mut().chain(&mut look.fragment) {
            mark(charge, demand);
            if charge.origin.effect == Effect::Write {
                charge.cost.bytes_to_replicas = charge.cost.bytes_in * replicas;
            }
        }
        estimator.look(look);
    }
    bounds.into_iter().for_each(|bound| estimator.bound(bound));
}

/// Sets the flags that the probe would have.
fn mark(charge: &mut Charge, demand: &Demand) {
    let first_slot = charge.keys.iter().next().map(slots::slot_of);
    let is_selected = demand
        .slots
        .as_ref()
        .is_none_or(|selected| first_slot.is_some_and(|slot| selected.contains(slot)));
    charge.flags |= demand.metrics | if is_selected { flag::SELECTED } else { 0 };
}
