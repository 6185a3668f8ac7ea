//! Where `report` and `top` get their numbers: probes of their own, or daemons elsewhere.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};

use super::remote::{Address, PATIENCE, Worker};
use crate::{
    engine::Settings,
    host::{Host, Scope, Watches, credentials::Credentials},
    report::{MAX_ROWS, Report},
    secret::Secret,
    session,
};

pub enum Fleet {
    Local(Watches, Host),
    Remote(Vec<Worker>),
}

impl Fleet {
    pub fn local(settings: Settings, budget: f64) -> Result<Self> {
        let (host, first_attempt) = Host::one(settings)?;
        first_attempt.wait(Duration::MAX)?;
        Ok(Self::watching(host, budget))
    }

    /// A server that cannot be observed is a node that is down, with the reason.
    pub fn all(
        settings: Settings,
        credentials: Credentials,
        memory: Duration,
        budget: f64,
    ) -> Result<Self> {
        let (host, first_attempts) = Host::all(settings, credentials, memory)?;
        // They run side by side, and each gives up on a server that does not answer.
        first_attempts.into_iter().for_each(|(_, attempt)| drop(attempt.wait(Duration::MAX)));
        Ok(Self::watching(host, budget))
    }

    /// Returns once tracking has begun.
    fn watching(host: Host, budget: f64) -> Self {
        let watches = host.servers().watch(budget, session::CAPACITY);
        host.servers().catch_up();
        Self::Local(watches, host)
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
            Self::Local(watches, host) => {
                let readings = watches.read_blocking(MAX_ROWS, restart);
                let mut reports = readings.into_iter().map(|reading| reading.report);
                match host.servers().scope() {
                    Scope::One => reports.next().unwrap_or_default(),
                    Scope::All => Report::merge(reports),
                }
            }
            Self::Remote(workers) => {
                let deadline = Instant::now() + patience;
                let asked: Vec<_> = workers.iter().map(|worker| worker.ask(restart)).collect();
                Report::merge(workers.iter().zip(asked).flat_map(|(worker, answer)| {
                    let left = deadline.saturating_duration_since(Instant::now());
                    answer
                        .recv_timeout(left)
                        .unwrap_or_else(|_| vec![Report::down(&worker.name, "it does not answer")])
                }))
            }
        }
    }
}
