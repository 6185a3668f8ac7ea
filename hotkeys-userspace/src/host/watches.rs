//! A watch on each of several servers, which begins on a new server as soon as that is found.

use std::sync::{Arc, Mutex, OnceLock};

use tokio::sync::oneshot;

use super::{Name, Server, Servers, lock};
use crate::{
    engine::{Engine, Observer, Watch},
    report::Report,
};

/// They end on drop.
pub struct Watches(Arc<Subscription>);

/// One server's report, whose node has the server's name if it has one.
pub struct Reading {
    pub name: Option<Name>,
    pub report: Report,
}

pub(super) struct Subscription {
    budget: f64,
    capacity: usize,
    watched: Mutex<Vec<Watched>>,
}

struct Watched {
    server: Server,
    /// Set on the engine's thread, before any job that reads it, so that nobody waits for that.
    watch: Arc<OnceLock<Watch>>,
}

impl Servers {
    /// Watches every server, present and future.
    pub fn watch(&self, budget: f64, capacity: usize) -> Watches {
        let watches =
            Watches(Arc::new(Subscription { budget, capacity, watched: Mutex::default() }));
        let mut roster = lock(&self.roster);
        roster.servers.iter().for_each(|server| watches.0.add(server));
        roster.subscriptions.retain(|subscription| subscription.strong_count() > 0);
        roster.subscriptions.push(Arc::downgrade(&watches.0));
        watches
    }
}

impl Watches {
    /// The top `count` of each server by each metric. With `restart`, counting then begins afresh.
    pub async fn read(&self, count: usize, restart: bool) -> Vec<Reading> {
        let mut readings = Vec::new();
        for answer in self.0.ask(count, restart) {
            readings.extend(answer.await);
        }
        readings
    }

    pub fn read_blocking(&self, count: usize, restart: bool) -> Vec<Reading> {
        self.0.ask(count, restart).into_iter().flat_map(oneshot::Receiver::blocking_recv).collect()
    }
}

impl Subscription {
    pub(super) fn add(&self, server: &Server) {
        let watched = Watched { server: server.clone(), watch: Arc::default() };
        let (budget, capacity) = (self.budget, self.capacity);
        let (observer, watch) = (server.observer.clone(), watched.watch.clone());
        server.observer.tell(move |engine| drop(begin(engine, &watch, observer, budget, capacity)));
        let mut all = lock(&self.watched);
        all.push(watched);
        all.sort_by(|a, b| a.server.name.cmp(&b.server.name));
    }

    pub(super) fn remove(&self, name: &Name) {
        lock(&self.watched).retain(|watched| watched.server.name.as_ref() != Some(name));
    }

    /// All engines get to work before any is waited for.
    fn ask(&self, count: usize, restart: bool) -> Vec<oneshot::Receiver<Reading>> {
        let (budget, capacity) = (self.budget, self.capacity);
        let ask = |watched: &Watched| {
            let (answer, answered) = oneshot::channel();
            let (Server { name, observer, .. }, watch) =
                (watched.server.clone(), watched.watch.clone());
            watched.server.observer.tell(move |engine| {
                let mut report = match begin(engine, &watch, observer, budget, capacity) {
                    Ok(watch) => engine.read_watch(watch.id, count, restart),
                    Err(refusal) => Report::down("", &refusal),
                };
                name.iter().for_each(|name| rename(&mut report, name.as_str()));
                drop(answer.send(Reading { name, report }));
            });
            answered
        };
        lock(&self.watched).iter().map(ask).collect()
    }
}

/// Begins the watch unless it has begun. An engine that had too many may have room by now.
fn begin<'a>(
    engine: &mut Engine,
    watch: &'a OnceLock<Watch>,
    observer: Observer,
    budget: f64,
    capacity: usize,
) -> Result<&'a Watch, String> {
    if let Some(watch) = watch.get() {
        return Ok(watch);
    }
    let id = engine.watch(budget, capacity)?;
    Ok(watch.get_or_init(|| Watch { observer, id }))
}

fn rename(report: &mut Report, name: &str) {
    let Report { nodes, keys, families, prefixes, commands, channels, scripts, clients, .. } =
        report;
    nodes.iter_mut().for_each(|node| node.name = name.into());
    for row in
        [keys, families, prefixes, commands, channels, scripts, clients].into_iter().flatten()
    {
        row.nodes = vec![name.into()];
    }
}
