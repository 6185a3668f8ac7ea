//! Everybody who is counting: the one `HOTKEYS` session, and the watches of `report`, `top` and the
//! metrics. One stream from the probes serves them all.

use hotkeys_ebpf::abi::flag;

use super::WatchId;
use crate::{
    drain::Charge,
    rank::tally::Tally,
    sampling::{Readings, pacer::Goal},
    server::{slots::SlotSet, statistics::growth},
    session::Session,
};

struct Watcher {
    id: WatchId,
    budget: f64,
    tally: Tally,
    /// The server's count of commands when the probes last left, until they are back.
    break_began: Option<u64>,
}

#[derive(Default)]
pub struct Tallies {
    session: Option<Session>,
    watchers: Vec<Watcher>,
    /// The last way in which our sums and the server's were found to have parted.
    discrepancy: Option<String>,
}

/// What the probes must deliver.
#[derive(Clone, Debug, PartialEq)]
pub struct Demand {
    pub goal: Goal,
    pub metrics: u32,
    pub slots: Option<SlotSet>,
    /// Watches want the keys of all slots, and the server's other activities.
    pub is_watched: bool,
}

impl Tallies {
    pub fn session(&self) -> Option<&Session> {
        self.session.as_ref()
    }

    pub fn active_session(&mut self) -> Option<&mut Session> {
        self.session.as_mut().filter(|session| session.is_active())
    }

    pub fn replace_session(&mut self, session: Option<Session>) -> Option<Session> {
        std::mem::replace(&mut self.session, session)
    }

    pub fn watches(&self) -> usize {
        self.watchers.len()
    }

    pub fn add_watch(&mut self, id: WatchId, budget: f64, tally: Tally) {
        self.watchers.push(Watcher { id, budget, tally, break_began: None });
    }

    pub fn watch(&mut self, id: WatchId) -> Option<&mut Tally> {
        self.watchers.iter_mut().find(|watcher| watcher.id == id).map(|watcher| &mut watcher.tally)
    }

    pub fn remove_watch(&mut self, id: WatchId) {
        self.watchers.retain(|watcher| watcher.id != id);
    }

    pub fn discrepancy(&self) -> Option<&str> {
        self.discrepancy.as_deref()
    }

    pub fn forget_discrepancy(&mut self) {
        self.discrepancy = None;
    }

    pub fn demand_exists(&self) -> bool {
        !self.watchers.is_empty() || self.session.as_ref().is_some_and(Session::is_active)
    }

    fn tallies(&mut self) -> impl Iterator<Item = &mut Tally> {
        let session = self.session.as_mut().filter(|session| session.is_active());
        let watchers = self.watchers.iter_mut().map(|watcher| &mut watcher.tally);
        session.map(|session| &mut session.tally).into_iter().chain(watchers)
    }

    pub fn post(&mut self, charge: &Charge) {
        self.tallies().for_each(|tally| tally.post(charge));
    }

    /// Call this after posting, before anybody reads.
    pub fn rank_queued(&mut self) {
        self.tallies().for_each(Tally::rank_queued);
    }

    pub fn note(&mut self, readings: &Readings) {
        if let Some(discrepancy) = &readings.discrepancy
            && self.discrepancy.replace(discrepancy.clone()).is_none()
        {
            log::warn!("{discrepancy}; rankings may be wrong on this build, so please report it");
        }
        self.tallies().for_each(|tally| tally.readings += readings);
    }

    /// The probes are about to be absent, such as for a restart of the server, which watches outlast.
    pub fn begin_break(&mut self, server_count: u64) {
        self.watchers.iter_mut().for_each(|watcher| watcher.break_began = Some(server_count));
    }

    pub fn end_break(&mut self, server_count: u64) {
        for Watcher { tally, break_began, .. } in &mut self.watchers {
            let missed = break_began.take().map_or(0, |began| growth(server_count, began));
            tally.readings.unsampled_commands += missed as i64;
        }
    }

    /// A session gets exactly what it asked for, and watchers make do with that. Without one, the
    /// tightest budget rules. `limit` binds everybody.
    pub fn demand(&mut self, limit: Option<f64>) -> Option<Demand> {
        let is_watched = !self.watchers.is_empty();
        let for_watchers = if is_watched { flag::CPU | flag::NET } else { 0 };
        if let Some(Session { options, .. }) = self.active_session() {
            return Some(Demand {
                goal: Goal { sample_ratio: options.sample_ratio, budget: limit },
                metrics: options.metrics | for_watchers,
                slots: options.slots.clone(),
                is_watched,
            });
        }
        let budgets = self.watchers.iter().map(|watcher| watcher.budget);
        is_watched.then(|| Demand {
            goal: Goal { sample_ratio: 1, budget: budgets.chain(limit).reduce(f64::min) },
            metrics: for_watchers,
            slots: None,
            is_watched,
        })
    }
}
