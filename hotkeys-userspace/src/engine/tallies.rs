//! Everybody who is counting. One stream from the probes serves them all.

use hotkeys_ebpf::abi::flag;

use super::WatchId;
use crate::{
    drain::Charge,
    rank::tally::Tally,
    sampling::{Readings, pacer::Goal},
    server::slots::SlotSet,
    session::Session,
};

pub struct Watcher {
    pub id: WatchId,
    pub budget: f64,
    pub tally: Tally,
    /// The server's count of commands when the probes last left, until they are back.
    pub break_began: Option<u64>,
}

#[derive(Default)]
pub struct Tallies {
    pub session: Option<Session>,
    pub watchers: Vec<Watcher>,
}

/// What the probes must deliver.
#[derive(Clone, Debug, PartialEq)]
pub struct Demand {
    pub goal: Goal,
    pub metrics: u32,
    pub slots: Option<SlotSet>,
    pub name_unselected: bool,
}

impl Tallies {
    pub fn active_session(&mut self) -> Option<&mut Session> {
        self.session.as_mut().filter(|session| session.is_active())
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
        self.tallies().for_each(|tally| tally.readings += readings);
    }

    /// The probes are about to be absent, such as for a change of pace, which watchers outlast.
    pub fn begin_break(&mut self, server_count: u64) {
        self.watchers.iter_mut().for_each(|watcher| watcher.break_began = Some(server_count));
    }

    pub fn end_break(&mut self, server_count: u64) {
        for Watcher { tally, break_began, .. } in &mut self.watchers {
            // A count that fell has been reset.
            let missed = |began| server_count.checked_sub(began).unwrap_or(server_count);
            tally.readings.unsampled_commands += break_began.take().map_or(0, missed) as i64;
        }
    }

    /// A session gets exactly what it asked for, and watchers make do with that. Without one, the
    /// tightest budget rules. `limit` binds everybody.
    pub fn demand(&mut self, limit: Option<f64>) -> Option<Demand> {
        let watched = !self.watchers.is_empty();
        let for_watchers = if watched { flag::CPU | flag::NET } else { 0 };
        if let Some(Session { options, .. }) = self.active_session() {
            return Some(Demand {
                goal: Goal { sample_ratio: options.sample_ratio, budget: limit },
                metrics: options.metrics | for_watchers,
                slots: options.slots.clone(),
                name_unselected: watched,
            });
        }
        let budgets = self.watchers.iter().map(|watcher| watcher.budget);
        watched.then(|| Demand {
            goal: Goal { sample_ratio: 1, budget: budgets.chain(limit).reduce(f64::min) },
            metrics: for_watchers,
            slots: None,
            name_unselected: true,
        })
    }
}
