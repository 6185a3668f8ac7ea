//! Follows the server: attaches, keeps what is known of it fresh, and finds it after a restart.

use std::{
    sync::{Arc, Mutex, mpsc},
    time::{Duration, Instant},
};

use anyhow::{Error, Result, anyhow};
use tokio::sync::oneshot;

use super::{
    Observer, Settings,
    attachment::{Connection, unless_closed},
};
use crate::{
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

const CHECK_PERIOD: Duration = Duration::from_millis(100);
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

pub struct Link {
    settings: Settings,
    observer: Observer,
    refreshes: mpsc::Receiver<Refresh>,
    closed: Arc<Mutex<bool>>,
    table: CommandTable,
    last_problem: String,
}

impl Link {
    pub fn new(
        settings: Settings,
        observer: Observer,
        refreshes: mpsc::Receiver<Refresh>,
        closed: Arc<Mutex<bool>>,
    ) -> Self {
        let table = CommandTable::default();
        Self { settings, observer, refreshes, closed, table, last_problem: String::new() }
    }

    pub fn run(mut self, process: Process, report_first: mpsc::Sender<Result<()>>) {
        let mut process = Arc::new(process);
        let mut identity = None;
        let mut report_first = Some(report_first);
        loop {
            let attached = self.attach(&process, &mut identity);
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
                log::warn!("{error:#}");
            }
            match connection {
                Some(connection) => self.follow(connection),
                None => self.pause(&process, if is_passing { RETRY } else { SLOW_RETRY }),
            }
            if !process.is_alive() {
                let Some(identity) = &identity else { return };
                process = Arc::new(self.await_successor(identity));
            }
        }
    }

    fn attach(
        &mut self,
        process: &Arc<Process>,
        identity: &mut Option<Identity>,
    ) -> Result<Connection> {
        let image = Image::of(process)?;
        *identity = Some(Identity::of(process)?);
        let mut connection = Connection::open(process, &self.settings, &mut self.table)?;
        unless_closed(&self.closed, || {
            let probes = Probes::load(process.clone(), &image, self.settings.avoid)?;
            let attachment = connection.calibrate(probes, &image, &self.table)?;
            let (description, table) = (connection.description.clone(), self.table.clone());
            log::info!(
                "observing {} (pid {}) on {}; a probed command costs it {:.1?}",
                description.product,
                description.pid,
                description.address,
                attachment.calibration.call_cost
            );
            self.observer.call(|engine| engine.attach(attachment, description, table));
            Ok(())
        })?;
        self.last_problem.clear();
        Ok(connection)
    }

    /// Returns when the server is gone, or has to be learned again.
    fn follow(&mut self, mut connection: Connection) {
        let mut last_asked = Instant::now();
        while connection.process.is_alive() {
            let refresh = match self.refreshes.recv_timeout(CHECK_PERIOD) {
                Ok(refresh) => refresh,
                Err(_) if last_asked.elapsed() >= KEEPALIVE => Refresh::Poll,
                Err(_) => continue,
            };
            last_asked = Instant::now();
            if connection.is_layout_in_doubt() {
                let problem = anyhow!("{LARGE_REPLY_SETTING} is now -1; learning the server again");
                self.note_problem(&problem, true);
                // Before `refresh` is dropped, which lets a waiting `START` go on.
                return self.detach();
            }
            let refreshed = (self.refresh(&mut connection, &refresh))
                .or_else(|error| self.reconnect(&mut connection, error));
            match refreshed {
                Ok(()) if self.last_problem.is_empty() => {}
                Ok(()) => {
                    self.last_problem.clear();
                    self.observer.tell(|engine| engine.set_problem(None));
                }
                Err(error) if connection.process.is_alive() => {
                    self.note_problem(&error, true);
                    self.pause(&connection.process, RETRY);
                }
                Err(_) => {}
            }
            if let Refresh::Everything(Some(done)) = refresh {
                // The asker may have stopped waiting.
                let _ = done.send(());
            }
        }
        self.detach();
    }

    /// Dropping probes is slow, so it happens here and not on the engine's thread.
    fn detach(&self) {
        drop(unless_closed(&self.closed, || {
            drop(self.observer.call(|engine| engine.detach()));
            Ok(())
        }));
    }

    fn refresh(&mut self, connection: &mut Connection, refresh: &Refresh) -> Result<()> {
        let mut facts = connection.facts.clone();
        match refresh {
            Refresh::Everything(_) => facts = Facts::fetch(&mut connection.control)?,
            Refresh::Poll => facts.poll(&mut connection.control)?,
        }
        let statistics = Statistics::parse(&connection.control.info("stats")?);
        self.observer.tell(move |engine| engine.note_statistics(statistics));
        if facts == connection.facts {
            return Ok(());
        }
        let known = &connection.facts;
        if (facts.command_count, &facts.modules) != (known.command_count, &known.modules) {
            self.table.fetch(&mut connection.control)?;
            let table = self.table.clone();
            self.observer.tell(|engine| engine.set_table(table));
        }
        connection.facts = facts.clone();
        self.observer.tell(|engine| engine.set_facts(facts));
        Ok(())
    }

    /// Replaces the control connection if that is what `error` was about.
    fn reconnect(&mut self, connection: &mut Connection, error: Error) -> Result<()> {
        if connection.control.is_open() {
            return Err(error);
        }
        self.observer.tell(|engine| engine.set_own_client(0));
        connection.control =
            Control::connect(&connection.process, &self.settings.access, SLOW_RETRY)?;
        connection.control.set_patience(None)?;
        let id = connection.control.own.id;
        self.observer.call(move |engine| engine.set_own_client(id));
        self.refresh(connection, &Refresh::Everything(None))
    }

    fn await_successor(&mut self, identity: &Identity) -> Process {
        loop {
            match identity.successor() {
                Ok(process) => return process,
                Err(error) => self.note_problem(&error, true),
            }
            self.idle(CHECK_PERIOD * 3);
        }
    }

    /// Waits for `length`, or until `process` is gone.
    fn pause(&self, process: &Process, length: Duration) {
        let since = Instant::now();
        while since.elapsed() < length && process.is_alive() {
            self.idle(CHECK_PERIOD);
        }
    }

    /// Drops the requests that come meanwhile, which tells their askers not to wait.
    fn idle(&self, length: Duration) {
        let since = Instant::now();
        while let Some(left) = length.checked_sub(since.elapsed()) {
            drop(self.refreshes.recv_timeout(left));
        }
    }

    fn note_problem(&mut self, error: &Error, log: bool) {
        let problem = format!("{error:#}");
        if problem != self.last_problem {
            if log {
                log::warn!("{problem}");
            }
            self.last_problem = problem.clone();
            self.observer.tell(|engine| engine.set_problem(Some(problem)));
        }
    }
}
