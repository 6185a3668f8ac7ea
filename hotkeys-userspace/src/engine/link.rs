//! Talks to one process of the server: attaches, and keeps what is known of it fresh.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc},
    time::{Duration, Instant},
};

use anyhow::{Context, Error, Result, anyhow, ensure};
use tokio::sync::oneshot;

use super::{
    Engine, Observer, Settings,
    attachment::{Connection, unless_closed},
};
use crate::{
    allocator,
    probe::{Image, Probes},
    server::{
        Unavailable,
        commands::CommandTable,
        control::Control,
        facts::{Facts, LARGE_REPLY_SETTING},
        find::Identity,
        process::Process,
        statistics::Statistics,
    },
};

pub const CHECK_PERIOD: Duration = Duration::from_millis(100);
/// Keeps an idle control connection from timing out on most servers.
const KEEPALIVE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
/// For failures that need an operator, and that each attempt would put in the server's logs.
const SLOW_RETRY: Duration = Duration::from_secs(30);

pub enum Refresh {
    /// What changes without notice and is cheap to ask for.
    Poll,
    Everything(Option<oneshot::Sender<()>>),
}

/// What outlasts a process of the server.
pub struct Shared {
    settings: Settings,
    observer: Observer,
    refreshes: Mutex<mpsc::Receiver<Refresh>>,
    /// A link holds this lock whenever it, and not the engine, has the probes.
    closed: Mutex<bool>,
    /// Commands keep their ids, by which earlier results name them.
    table: Mutex<CommandTable>,
    identity: Mutex<Option<Identity>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    pub fn new(settings: Settings, observer: Observer, refreshes: mpsc::Receiver<Refresh>) -> Self {
        Self {
            settings,
            observer,
            refreshes: Mutex::new(refreshes),
            closed: Mutex::new(false),
            table: Mutex::default(),
            identity: Mutex::default(),
        }
    }

    pub fn close(&self) {
        *lock(&self.closed) = true;
    }

    pub fn is_closed(&self) -> bool {
        *lock(&self.closed)
    }

    /// The server that has taken the place of the last one that was a server at all.
    pub fn find_successor(&self) -> Result<Process> {
        lock(&self.identity).as_ref().context("the process has exited")?.successor()
    }

    pub fn has_known_a_server(&self) -> bool {
        lock(&self.identity).is_some()
    }

    pub fn set_problem(&self, problem: String) {
        self.observer.tell(|engine| engine.set_problem(Some(problem)));
    }

    /// Dropping probes is slow, so it happens here and not on the engine's thread.
    pub fn detach_if(&self, is_due: impl FnOnce() -> bool) {
        drop(unless_closed(&self.closed, || {
            drop(is_due().then(|| self.observer.call(|engine| engine.detach())));
            Ok(())
        }));
    }

    /// Drops the requests that come meanwhile, which tells their askers not to wait.
    pub fn idle(&self, length: Duration) {
        let since = Instant::now();
        while let Some(left) = length.checked_sub(since.elapsed()) {
            drop(lock(&self.refreshes).recv_timeout(left));
        }
    }
}

pub struct Link {
    shared: Arc<Shared>,
    process: Arc<Process>,
    table: CommandTable,
    last_problem: String,
}

impl Link {
    pub fn new(shared: Arc<Shared>, process: Arc<Process>) -> Self {
        let table = lock(&shared.table).clone();
        Self { shared, process, table, last_problem: String::new() }
    }

    pub fn run(mut self, mut report_first: Option<mpsc::Sender<Result<()>>>) {
        loop {
            let attached = self.attach();
            allocator::release_free_memory();
            let is_passing = attached.as_ref().is_err_and(|error| error.is::<Unavailable>());
            let (connection, outcome) = match attached {
                Ok(connection) => (Some(connection), Ok(())),
                Err(error) => (None, Err(error)),
            };
            if let Err(error) = &outcome {
                self.note_problem(error, report_first.is_none());
            }
            if let Some(Err(mpsc::SendError(Err(error)))) =
                report_first.take().map(|to| to.send(outcome))
            {
                self.warn(&format!("{error:#}"));
            }
            match connection {
                Some(connection) => self.follow(connection),
                None => self.pause(if is_passing { RETRY } else { SLOW_RETRY }),
            }
            if !self.is_wanted() {
                return;
            }
        }
    }

    fn is_wanted(&self) -> bool {
        self.process.is_alive() && !self.shared.is_closed()
    }

    /// This thread may wake long after its process died, when the engine has another.
    fn tell(&self, job: impl FnOnce(&mut Engine) + Send + 'static) {
        let process = self.process.clone();
        self.shared.observer.tell(move |engine| {
            if process.is_alive() {
                job(engine);
            }
        });
    }

    fn attach(&mut self) -> Result<Connection> {
        let process = self.process.clone();
        let image = Image::of(&process)?;
        *lock(&self.shared.identity) = Some(Identity::of(&process)?);
        let mut connection = Connection::open(&process, &self.shared.settings, &mut self.table)?;
        unless_closed(&self.shared.closed, || {
            let probes = Probes::load(process.clone(), &image, self.shared.settings.avoid)?;
            let attachment = connection.calibrate(probes, &image, &self.table)?;
            ensure!(process.is_alive(), "the server has exited");
            let (description, table) = (connection.description.clone(), self.table.clone());
            let news = format!(
                "observing {} (pid {}) on {}; a probed command costs it {:.1?}",
                description.product,
                description.pid,
                description.address,
                attachment.calibration.call_cost
            );
            *lock(&self.shared.table) = table.clone();
            self.shared.observer.call(|engine| engine.attach(attachment, description, table));
            log::info!("{news}");
            Ok(())
        })?;
        self.last_problem.clear();
        Ok(connection)
    }

    /// Returns when the server is gone, or has to be learned again.
    fn follow(&mut self, mut connection: Connection) {
        let mut last_asked = Instant::now();
        while self.is_wanted() {
            let received = lock(&self.shared.refreshes).recv_timeout(CHECK_PERIOD);
            let refresh = match received {
                Ok(refresh) => refresh,
                Err(_) if last_asked.elapsed() >= KEEPALIVE => Refresh::Poll,
                Err(_) => continue,
            };
            last_asked = Instant::now();
            if connection.is_layout_in_doubt() {
                let problem = anyhow!("{LARGE_REPLY_SETTING} is now -1; learning the server again");
                self.note_problem(&problem, true);
                // Before `refresh` is dropped, which lets a waiting `START` go on.
                return self.shared.detach_if(|| self.process.is_alive());
            }
            let refreshed = (self.refresh(&mut connection, &refresh))
                .or_else(|error| self.reconnect(&mut connection, error));
            match refreshed {
                Ok(()) if self.last_problem.is_empty() => {}
                Ok(()) => {
                    self.last_problem.clear();
                    self.tell(|engine| engine.set_problem(None));
                }
                Err(error) if connection.process.is_alive() => {
                    self.note_problem(&error, true);
                    self.pause(RETRY);
                }
                Err(_) => {}
            }
            if let Refresh::Everything(Some(done)) = refresh {
                // The asker may have stopped waiting.
                let _ = done.send(());
            }
        }
    }

    fn refresh(&mut self, connection: &mut Connection, refresh: &Refresh) -> Result<()> {
        let mut facts = connection.facts.clone();
        match refresh {
            Refresh::Everything(_) => facts = Facts::fetch(&mut connection.control)?,
            Refresh::Poll => facts.poll(&mut connection.control)?,
        }
        let statistics = Statistics::parse(&connection.control.info("stats")?);
        self.tell(move |engine| engine.note_statistics(statistics));
        if facts == connection.facts {
            return Ok(());
        }
        let known = &connection.facts;
        if (facts.command_count, &facts.modules) != (known.command_count, &known.modules) {
            self.table.fetch(&mut connection.control)?;
            let table = self.table.clone();
            *lock(&self.shared.table) = table.clone();
            self.tell(|engine| engine.set_table(table));
        }
        connection.facts = facts.clone();
        self.tell(|engine| engine.set_facts(facts));
        Ok(())
    }

    /// Replaces the control connection if that is what `error` was about.
    fn reconnect(&mut self, connection: &mut Connection, error: Error) -> Result<()> {
        if connection.control.is_open() {
            return Err(error);
        }
        self.tell(|engine| engine.set_own_client(0));
        connection.control =
            Control::connect(&connection.process, &self.shared.settings.access, SLOW_RETRY)?;
        connection.control.set_patience(None)?;
        let id = connection.control.own.id;
        self.tell(move |engine| engine.set_own_client(id));
        // The probe must know the connection before that sends any more.
        self.shared.observer.call(|_| ());
        self.refresh(connection, &Refresh::Everything(None))
    }

    /// Waits for `length`, or until the process is gone.
    fn pause(&self, length: Duration) {
        let since = Instant::now();
        while since.elapsed() < length && self.is_wanted() {
            self.shared.idle(CHECK_PERIOD);
        }
    }

    fn warn(&self, problem: &str) {
        if self.is_wanted() {
            log::warn!("pid {}: {problem}", self.process.pid());
        }
    }

    fn note_problem(&mut self, error: &Error, log: bool) {
        let problem = format!("{error:#}");
        if problem != self.last_problem {
            if log {
                self.warn(&problem);
            }
            self.last_problem = problem.clone();
            self.tell(|engine| engine.set_problem(Some(problem)));
        }
    }
}
