//! The servers that this process observes: one, or every one on the host. Each has an engine, with
//! threads and probes of its own, so that none holds up another.

mod container;
pub mod credentials;
mod name;
mod scan;
mod watches;

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    time::Duration,
};

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::{credentials::Credentials, scan::Scanner, watches::Subscription};
pub use self::{
    name::Name,
    watches::{Reading, Watches},
};
use crate::{
    engine::{self, FirstAttempt, Observer, Running, Settings, Successors},
    probe::kernel,
    server::find,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    One,
    All,
}

#[derive(Clone)]
pub struct Server {
    /// `None` in [`Scope::One`].
    pub name: Option<Name>,
    /// That of its latest process in [`Scope::All`], else that of its first.
    pub pid: i32,
    pub observer: Observer,
}

/// The way to the servers.
#[derive(Clone)]
pub struct Servers {
    scope: Scope,
    roster: Arc<Mutex<Roster>>,
}

#[derive(Default)]
struct Roster {
    servers: Vec<Server>,
    subscriptions: Vec<Weak<Subscription>>,
}

/// Takes all probes down on drop.
pub struct Host {
    servers: Servers,
    _engines: Engines,
}

#[expect(dead_code, reason = "they are held for what dropping them does")]
enum Engines {
    One(Running),
    All(scan::Scanning),
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Host {
    /// The server that the settings choose.
    pub fn one(settings: Settings) -> Result<(Self, FirstAttempt)> {
        kernel::check_privileges()?;
        let process = Arc::new(find::select(settings.selector)?);
        let (servers, pid) = (Servers::new(Scope::One), process.pid());
        let (running, first_attempt) = engine::start(process, settings, Successors::Search)?;
        servers.add(Server { name: None, pid, observer: running.observer.clone() });
        Ok((Self { servers, _engines: Engines::One(running) }, first_attempt))
    }

    /// Every server, now and later. One that has exited stays for as long as `memory`, with its
    /// results. Also returns the first attempts on those that are running now.
    pub fn all(
        mut settings: Settings,
        credentials: Credentials,
        memory: Duration,
    ) -> Result<(Self, Vec<(Name, FirstAttempt)>)> {
        kernel::check_privileges()?;
        allow_many_descriptors();
        settings.avoid.large_ring = true;
        let servers = Servers::new(Scope::All);
        let mut scanner = Scanner::new(servers.clone(), settings, credentials, memory);
        let first_attempts = scanner.scan();
        Ok((Self { servers, _engines: Engines::All(scanner.go_on()?) }, first_attempts))
    }

    pub fn servers(&self) -> &Servers {
        &self.servers
    }
}

impl Servers {
    fn new(scope: Scope) -> Self {
        Self { scope, roster: Arc::default() }
    }

    pub fn scope(&self) -> Scope {
        self.scope
    }

    /// In the order of their names.
    pub fn list(&self) -> Vec<Server> {
        lock(&self.roster).servers.clone()
    }

    /// Those that `word` can mean: the one with that name, or else those with that port or container.
    pub fn called(&self, word: &str) -> Vec<Server> {
        let mut servers = self.list();
        servers.retain(|server| server.name.iter().any(|name| name.aliases().any(|a| a == word)));
        let exact = servers.iter().find(|server| server.name.iter().any(|n| n.as_str() == word));
        exact.cloned().map_or(servers, |server| vec![server])
    }

    /// Returns once every engine has done what it was told before, such as to begin a watch.
    pub fn catch_up(&self) {
        self.list().iter().for_each(|server| server.observer.call(|_| ()));
    }

    fn add(&self, server: Server) {
        let mut roster = lock(&self.roster);
        for subscription in roster.subscriptions.iter().filter_map(Weak::upgrade) {
            subscription.add(&server);
        }
        roster.servers.push(server);
        roster.servers.sort_by(|a, b| a.name.cmp(&b.name));
    }

    fn set_pid(&self, name: &Name, pid: i32) {
        let mut roster = lock(&self.roster);
        let named = roster.servers.iter_mut().filter(|server| server.name.as_ref() == Some(name));
        named.for_each(|server| server.pid = pid);
    }

    fn remove(&self, name: &Name) {
        let mut roster = lock(&self.roster);
        for subscription in roster.subscriptions.iter().filter_map(Weak::upgrade) {
            subscription.remove(name);
        }
        roster.servers.retain(|server| server.name.as_ref() != Some(name));
    }
}

/// Each server takes some dozens, and the usual soft limit is 1,024.
fn allow_many_descriptors() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        log::debug!("the limit on open files stays as it is: {error}");
    }
}
