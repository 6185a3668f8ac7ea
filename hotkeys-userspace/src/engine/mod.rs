//! The running machine for one server. Its threads keep whoever asks for results clear of the
//! server's troubles: the *link* is the only one that ever waits for the server's answers, the
//! *succession* starts a link for each process that the server runs as, and the *engine* owns the
//! probes and the results, and takes jobs from an [`Observer`].

pub mod attachment;
mod collector;
mod core;
mod link;
mod meter;
mod observed;
mod status;
mod succession;
mod tallies;
mod tracker;
mod tracking;
mod watches;

use std::{
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use tokio::sync::oneshot;

use self::link::{Refresh, Shared};
pub use self::succession::Successors;
pub use self::{
    core::Engine,
    watches::{DEFAULT_BUDGET, SHARED_CAPACITY, Watch, WatchId},
};
use crate::{
    probe::{self, Avoid},
    rank::family::Pattern,
    server::{Unavailable, control::Access, find::Selector, process::Process},
};

#[derive(Clone)]
pub struct Settings {
    pub selector: Selector,
    pub access: Access,
    pub avoid: Avoid,
    pub patterns: Arc<[Pattern]>,
    /// The share of a core that tracking may never exceed, whoever asks for it.
    pub budget: Option<f64>,
    /// How long to wait for the server's first answer.
    pub patience: Duration,
}

type Job = Box<dyn FnOnce(&mut Engine) + Send>;

/// The way to the engine.
#[derive(Clone)]
pub struct Observer {
    jobs: mpsc::Sender<Job>,
    refreshes: mpsc::SyncSender<Refresh>,
}

/// Takes the probes down, and their definitions with them, on drop.
pub struct Running {
    pub observer: Observer,
    shared: Arc<Shared>,
}

/// Brings the outcome of the first attempt to attach. Attempts go on after a failure.
pub struct FirstAttempt(mpsc::Receiver<Result<()>>);

impl FirstAttempt {
    pub fn wait(self, longest: Duration) -> Result<()> {
        let late = |_| Err(Unavailable("attaching takes long".into()).into());
        self.0.recv_timeout(longest).unwrap_or_else(late)
    }
}

/// Observes `process`, and then its successors, for as long as the result is kept.
pub fn start(
    process: Arc<Process>,
    settings: Settings,
    successors: Successors,
) -> Result<(Running, FirstAttempt)> {
    let (jobs, inbox) = mpsc::channel::<Job>();
    let (refreshes, refresh_inbox) = mpsc::sync_channel(4);
    let (report_first, first_attempt) = mpsc::channel();
    let observer = Observer { jobs, refreshes: refreshes.clone() };

    let mut engine = Engine::new(&settings, refreshes);
    spawn("engine", move || {
        if let Err(error) = probe::request_punctual_wakeups() {
            log::debug!("windows may overrun on a busy host: {error}");
        }
        loop {
            match inbox.recv_timeout(engine.tick()) {
                Ok(job) => job(&mut engine),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
        }
    })?;
    let shared = Arc::new(Shared::new(settings, observer.clone(), refresh_inbox));
    let running = Running { observer, shared: shared.clone() };
    spawn("succession", move || succession::run(&shared, process, &successors, report_first))?;
    Ok((running, FirstAttempt(first_attempt)))
}

/// Nothing can go on without any of these threads, and exiting is sure to take the breakpoints out.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<thread::JoinHandle<()>> {
    let guarded = || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
            std::process::exit(101);
        }
    };
    thread::Builder::new().name(name.into()).spawn(guarded).context("cannot start a thread")
}

impl Drop for Running {
    fn drop(&mut self) {
        self.shared.close();
        self.observer.call(|engine| drop(engine.detach()));
    }
}

const ENGINE_LIVES: &str = "the engine outlives its observers";

impl Observer {
    /// Jobs run in the order in which they are given.
    pub fn tell(&self, job: impl FnOnce(&mut Engine) + Send + 'static) {
        self.jobs.send(Box::new(job)).expect(ENGINE_LIVES);
    }

    /// Runs `job` on the engine's thread, and waits for it.
    pub fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> T {
        let (answer, answered) = mpsc::channel();
        self.tell(move |engine| drop(answer.send(job(engine))));
        answered.recv().expect(ENGINE_LIVES)
    }

    pub async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> T {
        let (answer, answered) = oneshot::channel();
        self.tell(move |engine| drop(answer.send(job(engine))));
        answered.await.expect(ENGINE_LIVES)
    }

    /// Brings the server's slots, replicas and commands up to date if it answers at once. If not,
    /// what was last known will do, and the update follows when it does.
    pub async fn refresh(&self) {
        const PROMPTLY: Duration = Duration::from_millis(250);
        let (done, finished) = oneshot::channel();
        if self.refreshes.try_send(Refresh::Everything(Some(done))).is_ok() {
            drop(tokio::time::timeout(PROMPTLY, finished).await);
        }
    }
}
