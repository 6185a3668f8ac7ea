//! Tallies that run beside the session: those of `report`, `top` and the metrics.

use hotkeys_ebpf::abi::flag;

use super::{Engine, Observer, tallies::Watcher};
use crate::{
    rank::tally::{Scope, Tally},
    report::{Report, Source},
};

const MAX_WATCHERS: usize = 4;

/// A private tally, which leaves the `HOTKEYS` session alone. It ends on drop.
pub struct Watch {
    pub observer: Observer,
    pub id: WatchId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WatchId(u64);

/// The overhead budget of a watch that is given none.
pub const DEFAULT_BUDGET: f64 = 0.05;

/// Keys that a daemon's watch counts exactly. Several may run beside a session.
pub const SHARED_CAPACITY: usize = 8192;

impl Watch {
    /// The top `count` by each metric. With `restart`, counting then begins afresh.
    pub async fn read(&self, count: usize, restart: bool) -> Report {
        let id = self.id;
        self.observer.ask(move |engine| engine.read_watch(id, count, restart)).await
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let id = self.id;
        self.observer.tell(move |engine| engine.unwatch(id));
    }
}

impl Engine {
    /// Begins a tally that holds `capacity` keys exactly. It outlasts restarts of the server.
    pub fn watch(&mut self, budget: f64, capacity: usize) -> Result<WatchId, String> {
        if self.tallies.watchers.len() >= MAX_WATCHERS {
            return Err(format!("{MAX_WATCHERS} watches are running already; end one first"));
        }
        self.flush();
        self.watches_made += 1;
        let id = WatchId(self.watches_made);
        let scope = Scope { metrics: flag::CPU | flag::NET, only_selected_slots: false, capacity };
        let tally = Tally::new(scope, self.patterns.clone());
        self.tallies.watchers.push(Watcher { id, budget, tally, break_began: None });
        self.resume();
        Ok(id)
    }

    pub fn read_watch(&mut self, id: WatchId, count: usize, restart: bool) -> Report {
        self.flush();
        let problem = self.tracker.is_none().then(|| self.not_attached());
        let Some(watcher) = self.tallies.watchers.iter_mut().find(|watcher| watcher.id == id)
        else {
            return Report::down(&self.description.address, "the watch has ended");
        };
        let source = Source {
            tally: &watcher.tally,
            table: &self.table,
            node: &self.description.address,
            running: None,
        };
        let report =
            source.report(&self.description.product, watcher.tally.began.elapsed(), problem, count);
        if restart {
            watcher.tally = Tally::new(watcher.tally.scope(), self.patterns.clone());
        }
        report
    }

    fn unwatch(&mut self, id: WatchId) {
        self.tallies.watchers.retain(|watcher| watcher.id != id);
        self.resume();
    }
}
