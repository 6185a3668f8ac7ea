//! Tallies that run beside the session: those of `report`, `top` and the metrics.

use super::Observer;
use crate::report::Report;

/// A private tally, which leaves the `HOTKEYS` session alone. It ends on drop.
pub struct Watch {
    pub observer: Observer,
    pub id: WatchId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WatchId(pub(super) u64);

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
