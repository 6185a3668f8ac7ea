//! Finds servers as they start, hands a restarted one to its engine, and forgets those long gone.

use std::{
    collections::HashSet,
    os::unix::fs::MetadataExt,
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rustix::time::{ClockId, clock_gettime};

use super::{Name, Server, Servers, container, credentials::Credentials};
use crate::{
    allocator,
    engine::{self, FirstAttempt, Running, Settings, Successors},
    server::{
        find,
        listeners::{self, Listener},
        process::Process,
    },
};

const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// On a host with many processes, this keeps scanning to half a percent of a core.
const PAUSE_PER_SCAN_TIME: u32 = 200;

pub struct Scanner {
    servers: Servers,
    settings: Settings,
    credentials: Credentials,
    memory: Duration,
    followed: Vec<Followed>,
    /// The pids that have been complained of.
    unusable: HashSet<i32>,
}

struct Followed {
    name: Name,
    place: Place,
    process: Arc<Process>,
    exited: Option<Instant>,
    successors: mpsc::Sender<Arc<Process>>,
    _running: Running,
}

/// What a restarted server has in common with the one before it, and with no other.
#[derive(PartialEq)]
struct Place {
    network: Network,
    listener: Listener,
}

#[derive(PartialEq)]
enum Network {
    /// It gets a new namespace at each start.
    Container(String),
    Namespace(u64),
}

/// Ends the scanning and every engine on drop.
pub struct Scanning(Option<(mpsc::Sender<()>, thread::JoinHandle<()>)>);

impl Drop for Scanning {
    fn drop(&mut self) {
        if let Some((keep_going, thread)) = self.0.take() {
            drop(keep_going);
            // If it failed, it has said why.
            let _ = thread.join();
        }
    }
}

impl Scanner {
    pub fn new(
        servers: Servers,
        settings: Settings,
        credentials: Credentials,
        memory: Duration,
    ) -> Self {
        let (followed, unusable) = Default::default();
        Self { servers, settings, credentials, memory, followed, unusable }
    }

    pub fn go_on(mut self) -> Result<Scanning> {
        let (keep_going, told_to_stop) = mpsc::channel();
        let thread = engine::spawn("scanner", move || {
            let cpu_time = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime));
            let mut costs = [Duration::ZERO; 8];
            loop {
                // A scan that finds servers is dear, but says nothing of the next.
                let usual = costs.into_iter().min().unwrap_or_default();
                let pause = (usual * PAUSE_PER_SCAN_TIME).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
                if told_to_stop.recv_timeout(pause) != Err(mpsc::RecvTimeoutError::Timeout) {
                    break;
                }
                let before = cpu_time().unwrap_or_default();
                self.scan();
                allocator::release_free_memory();
                costs.rotate_right(1);
                costs[0] = cpu_time().unwrap_or_default().saturating_sub(before);
            }
            // Each takes its probes down while the others wait for the kernel to take theirs.
            thread::scope(|scope| {
                self.followed.drain(..).for_each(|followed| drop(scope.spawn(|| drop(followed))));
            });
        })?;
        Ok(Scanning(Some((keep_going, thread))))
    }

    /// Returns the first attempts on the servers that are new.
    pub fn scan(&mut self) -> Vec<(Name, FirstAttempt)> {
        let memory = self.memory;
        self.note_exits();
        self.forget(|followed| followed.exited.is_some_and(|exited| exited.elapsed() >= memory));
        let is_known =
            |pid| self.followed.iter().any(|old| old.exited.is_none() && old.process.pid() == pid);
        let found = find::others(is_known);
        // A server that has just started may be the successor of one that has just exited.
        self.note_exits();

        let complained_of = std::mem::take(&mut self.unusable);
        let mut first_attempts = Vec::new();
        for pid in found {
            match self.follow(pid) {
                Ok(first_attempt) => first_attempts.extend(first_attempt),
                Err(error) => {
                    let is_there = procfs::process::Process::new(pid).is_ok_and(|it| it.is_alive());
                    if is_there && self.unusable.insert(pid) && !complained_of.contains(&pid) {
                        log::warn!("pid {pid} is left out: {error:#}");
                    }
                }
            }
        }
        first_attempts
    }

    fn note_exits(&mut self) {
        for followed in self.followed.iter_mut().filter(|followed| !followed.process.is_alive()) {
            followed.exited.get_or_insert_with(Instant::now);
        }
    }

    fn forget(&mut self, is_due: impl Fn(&Followed) -> bool) {
        for followed in self.followed.extract_if(.., |followed| is_due(followed)) {
            log::info!("forgetting the server {}", followed.name);
            self.servers.remove(&followed.name);
        }
    }

    /// Returns the first attempt of a new engine, if it takes one.
    fn follow(&mut self, pid: i32) -> Result<Option<(Name, FirstAttempt)>> {
        let process = Arc::new(Process::open(pid)?);
        let listeners = listeners::of(process.proc())?;
        let with_port = listeners.iter().find(|listener| listener.port().is_some());
        // Without any it is still starting, and the next scan will find it.
        let Some(listener) = with_port.or(listeners.first()).cloned() else { return Ok(None) };
        let container = container::of(process.proc());
        let mut name = Name::new(container.clone(), &listener);
        let place = match container {
            Some(container) => {
                // Its address changes with its namespace.
                let anywhere = |port| Listener::Tcp(([0, 0, 0, 0], port).into());
                let listener = listener.port().map_or(listener, anywhere);
                Place { network: Network::Container(container), listener }
            }
            None => {
                let namespace = process.namespace("net")?.metadata()?.ino();
                Place { network: Network::Namespace(namespace), listener }
            }
        };

        let mut gone = self.followed.iter_mut().filter(|old| old.exited.is_some());
        if let Some(old) = gone.find(|old| old.place == place) {
            log::info!("the server {} has restarted as pid {pid}", old.name);
            old.successors.send(process.clone()).ok().context("its engine has ended")?;
            (old.process, old.exited) = (process, None);
            self.servers.set_pid(&old.name, pid);
            return Ok(None);
        }
        let access = self.credentials.access(&name, &self.settings.access);
        self.forget(|old| old.exited.is_some() && old.name == name);
        if self.followed.iter().any(|other| other.name == name) {
            name = name.with_pid(pid);
        }
        log::info!("found the server {name}, pid {pid}");
        let (successors, given) = mpsc::channel();
        let settings = Settings { access, ..self.settings.clone() };
        let (running, first) = engine::start(process.clone(), settings, Successors::Given(given))?;
        let observer = running.observer.clone();
        self.servers.add(Server { name: Some(name.clone()), pid, observer });
        let followed = Followed {
            name: name.clone(),
            place,
            process,
            exited: None,
            successors,
            _running: running,
        };
        self.followed.push(followed);
        Ok(Some((name, first)))
    }
}
