//! Where `report` and `top` get their numbers: probes of their own, or daemons elsewhere.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, bail};

use super::remote::{Address, PATIENCE, Worker};
use crate::{
    engine::{self, Running, Settings, WatchId},
    report::{MAX_ROWS, Report},
    secret::Secret,
    session,
};

pub enum Fleet {
    Local(Running, WatchId),
    Remote(Vec<Worker>),
}

impl Fleet {
    pub fn local(settings: Settings, budget: f64) -> Result<Self> {
        let (running, first_attempt) = engine::start(settings, Duration::MAX)?;
        first_attempt?;
        let id = running.observer.call(move |engine| engine.watch(budget, session::CAPACITY));
        Ok(Self::Local(running, id.map_err(|error| anyhow!(error))?))
    }

    /// Fails only if every daemon is down.
    pub fn remote(addresses: &[Address], password: Option<&Secret>, budget: f64) -> Result<Self> {
        let mut seen = HashSet::new();
        let distinct = addresses.iter().filter(|address| seen.insert(&address.name));
        let spawn = |address: &Address| Worker::spawn(address.clone(), password.cloned(), budget);
        let fleet = Self::Remote(distinct.map(spawn).collect());
        let nodes = fleet.read(true, PATIENCE * 3).nodes;
        if !nodes.iter().any(|node| node.up) {
            let causes = nodes
                .iter()
                .map(|node| format!("{}: {}", node.name, node.error.as_deref().unwrap_or("down")));
            bail!(
                "no daemon can be used ({}); check `hotkeys serve` there",
                causes.collect::<Vec<_>>().join("; ")
            );
        }
        Ok(fleet)
    }

    /// What has been counted so far. With `restart`, counting then begins afresh. A daemon that
    /// takes longer than `patience` is shown as down.
    pub fn read(&self, restart: bool, patience: Duration) -> Report {
        match self {
            &Self::Local(ref running, id) => {
                running.observer.call(move |engine| engine.read_watch(id, MAX_ROWS, restart))
            }
            Self::Remote(workers) => {
                let deadline = Instant::now() + patience;
                let asked: Vec<_> = workers.iter().map(|worker| worker.ask(restart)).collect();
                Report::merge(workers.iter().zip(asked).map(|(worker, answer)| {
                    let left = deadline.saturating_duration_since(Instant::now());
                    answer
                        .recv_timeout(left)
                        .unwrap_or_else(|_| Report::down(&worker.name, "it does not answer"))
                }))
            }
        }
    }
}
