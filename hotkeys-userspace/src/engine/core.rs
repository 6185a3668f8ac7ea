//! The state that the engine's thread owns, and the jobs that it does.

use std::{
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use anyhow::Result;
use hotkeys_ebpf::abi::flag;

use super::{
    Settings, WatchId,
    attachment::{Attachment, Description},
    audience::{Audience, Watcher},
    collector::Ends,
    link::Refresh,
    tracker::Tracker,
};
use crate::{
    rank::{
        family::Pattern,
        tally::{Scope, Tally},
    },
    report::{Report, Source},
    server::{commands::CommandTable, facts::Facts},
    session::{Session, StopReason, options::StartOptions},
};

const POLL: Duration = Duration::from_millis(250);
/// Without a budget, tracking that costs more than this share of a core earns a warning.
const COSTLY: f64 = 0.10;
const MAX_WATCHERS: usize = 4;

pub struct Engine {
    pub(super) attachment: Option<Attachment>,
    pub(super) tracker: Option<Tracker>,
    pub(super) audience: Audience,
    pub(super) description: Description,
    pub(super) budget: Option<f64>,
    /// Why the server is not attached, or not answering.
    pub(super) problem: Option<String>,
    /// Why tracking last failed, until it starts again.
    pub(super) failure: Option<String>,
    /// Tracking was costly at some time in this session.
    pub(super) warned: bool,
    table: CommandTable,
    patterns: Arc<[Pattern]>,
    refreshes: mpsc::SyncSender<Refresh>,
    last_poll: Instant,
    watches_made: u64,
}

impl Engine {
    pub(super) fn new(settings: &Settings, refreshes: mpsc::SyncSender<Refresh>) -> Self {
        Self {
            attachment: None,
            tracker: None,
            audience: Audience::default(),
            description: Description::default(),
            budget: settings.budget,
            problem: Some("it has not answered yet".into()),
            failure: None,
            warned: false,
            table: CommandTable::default(),
            patterns: settings.patterns.clone(),
            refreshes,
            last_poll: Instant::now(),
            watches_made: 0,
        }
    }

    /// `HOTKEYS START`, given the words after it. Errors lack their `ERR`.
    pub fn start(&mut self, words: &[Vec<u8>]) -> Result<(), String> {
        if self.audience.active_session().is_some() {
            return Err("hotkey tracking session already in progress".into());
        }
        // What came before belongs to the watchers alone.
        self.flush();
        let attachment = self.attachment.as_ref().filter(|attached| attached.process.is_alive());
        let cluster = attachment.and_then(|attachment| attachment.facts.cluster.as_ref());
        let Some(attachment) = attachment else { return Err(self.not_attached()) };
        let options = StartOptions::parse(words, cluster.map(|slots| &slots.owned))?;
        let cpu = attachment.process.cpu_times().unwrap_or_default();
        let served = cluster.map(|slots| &slots.served);

        let session = Session::start(options, served, self.patterns.clone(), cpu);
        let previous = self.audience.session.replace(session);
        self.warned = false;
        self.meet_demand().map_err(|error| {
            self.audience.session = previous;
            self.fail(&error);
            format!("{error:#}")
        })
    }

    fn not_attached(&self) -> String {
        format!("not attached: {}", self.trouble().unwrap_or("the server has exited"))
    }

    pub(super) fn trouble(&self) -> Option<&str> {
        self.problem.as_deref().or(self.failure.as_deref())
    }

    /// Returns whether a session was active.
    pub fn stop(&mut self, reason: StopReason) -> bool {
        if self.audience.active_session().is_none() {
            return false;
        }
        self.halt();
        self.note_cpu();
        if let Some(session) = self.audience.active_session() {
            session.stop(reason);
        }
        self.resume();
        true
    }

    pub fn reset(&mut self) -> Result<(), String> {
        if self.audience.active_session().is_some() {
            return Err("hotkey tracking session in progress, stop tracking first".into());
        }
        self.audience.session = None;
        Ok(())
    }

    /// The session, with every command that the server has answered, and the commands' names.
    pub fn session(&mut self) -> Option<(&Session, &CommandTable)> {
        if self.audience.active_session().is_some() {
            self.flush();
            self.note_cpu();
        }
        Some((self.audience.session.as_ref()?, &self.table))
    }

    /// Begins a tally that holds `capacity` keys exactly. It outlasts restarts of the server.
    pub fn watch(&mut self, budget: f64, capacity: usize) -> Result<WatchId, String> {
        if self.audience.watchers.len() >= MAX_WATCHERS {
            return Err(format!("{MAX_WATCHERS} watches are running already; end one first"));
        }
        self.flush();
        self.watches_made += 1;
        let id = WatchId(self.watches_made);
        let scope = Scope { metrics: flag::CPU | flag::NET, only_selected_slots: false, capacity };
        let tally = Tally::new(scope, self.patterns.clone());
        self.audience.watchers.push(Watcher { id, budget, tally, since: Instant::now() });
        self.resume();
        Ok(id)
    }

    pub fn read_watch(&mut self, id: WatchId, count: usize, restart: bool) -> Report {
        self.flush();
        let problem = self.tracker.is_none().then(|| self.not_attached());
        let Some(watcher) = self.audience.watchers.iter_mut().find(|watcher| watcher.id == id)
        else {
            return Report::down(&self.description.address, "the watch has ended");
        };
        let source =
            Source { tally: &watcher.tally, table: &self.table, node: &self.description.address };
        let report =
            source.report(&self.description.product, watcher.since.elapsed(), problem, count);
        if restart {
            watcher.tally = Tally::new(watcher.tally.scope(), self.patterns.clone());
            watcher.since = Instant::now();
        }
        report
    }

    pub(super) fn unwatch(&mut self, id: WatchId) {
        self.audience.watchers.retain(|watcher| watcher.id != id);
        self.resume();
    }

    pub(super) fn attach(
        &mut self,
        attachment: Attachment,
        description: Description,
        table: CommandTable,
    ) {
        (self.attachment, self.problem, self.failure) = (Some(attachment), None, None);
        (self.description, self.table) = (description, table);
        self.resume();
    }

    /// Results stay readable.
    pub(super) fn detach(&mut self) -> Option<Attachment> {
        self.halt();
        let attachment = self.attachment.take();
        self.stop(StopReason::ServerExited);
        attachment
    }

    pub(super) fn set_facts(&mut self, facts: Facts) {
        // What is in the ring happened under the old facts.
        self.flush();
        if let Some(attachment) = &mut self.attachment {
            attachment.facts = facts;
        }
        self.resume();
    }

    pub(super) fn set_table(&mut self, table: CommandTable) {
        self.table = table;
        self.drive(|_, ends| ends.attachment.probes.install(ends.table));
    }

    pub(super) fn set_own_client(&mut self, id: u64) {
        self.drive(|_, ends| {
            ends.attachment.probes.configure(|config| config.server.own_client = id)
        });
    }

    /// Does what is due, and returns how long until more is.
    pub(super) fn tick(&mut self) -> Duration {
        if self.audience.session.as_ref().is_some_and(Session::is_overdue) {
            self.stop(StopReason::Duration);
        }
        let wait = self.drive(|tracker, ends| tracker.as_mut().map(|t| t.tick(ends)).transpose());
        let is_stale =
            |tracker: &mut Tracker| std::mem::take(&mut tracker.collector.facts_are_stale);
        // A full queue means that the link is waiting for the server, and will ask again after.
        if self.tracker.as_mut().is_some_and(is_stale) {
            drop(self.refreshes.try_send(Refresh::Everything(None)));
        }
        if self.audience.demand_exists() && self.last_poll.elapsed() >= POLL {
            self.last_poll = Instant::now();
            drop(self.refreshes.try_send(Refresh::Poll));
            self.note_cpu();
            self.warn_if_costly();
            if self.tracker.is_none() {
                self.resume();
            }
        }
        let idle = if self.audience.demand_exists() { POLL } else { Duration::from_secs(3600) };
        wait.flatten().unwrap_or(idle)
    }

    fn warn_if_costly(&mut self) {
        let overhead = self.tracker.as_ref().map_or(0.0, |tracker| tracker.overhead);
        let unbounded = self.budget.is_none() && self.audience.active_session().is_some();
        if unbounded && overhead > COSTLY && !std::mem::replace(&mut self.warned, true) {
            log::warn!(
                "tracking costs the server {:.0}% of a core; use SAMPLE, or start the daemon with \
                 --max-overhead",
                overhead * 100.0
            );
        }
    }

    fn note_cpu(&mut self) {
        let now = self.attachment.as_ref().and_then(|attachment| attachment.process.cpu_times());
        if let Some((session, now)) = self.audience.active_session().zip(now) {
            session.note_cpu(now);
        }
    }

    pub(super) fn flush(&mut self) {
        self.drive(|tracker, ends| tracker.as_mut().map_or(Ok(()), |tracker| tracker.flush(ends)));
    }

    fn halt(&mut self) {
        self.drive(|tracker, ends| tracker.take().map_or(Ok(()), |tracker| tracker.stop(ends)));
    }

    fn resume(&mut self) {
        if let Err(error) = self.meet_demand() {
            self.fail(&error);
        }
    }

    /// Starts, changes or ends the tracking, to suit the audience.
    fn meet_demand(&mut self) -> Result<()> {
        let demand = self.audience.demand(self.budget);
        let Some(attachment) = &mut self.attachment else { return Ok(()) };
        if let Some((tracker, demand)) = self.tracker.as_mut().zip(demand.as_ref())
            && tracker.adapt(demand, attachment)?
        {
            return Ok(());
        }
        let mut ends = Ends { attachment, table: &self.table, audience: &mut self.audience };
        if let Some(tracker) = self.tracker.take() {
            tracker.stop(&mut ends)?;
        }
        match demand {
            Some(demand) => {
                (self.tracker, self.failure) = (Some(Tracker::start(demand, &mut ends)?), None)
            }
            None => ends.attachment.probes.unwatch_sockets(),
        }
        Ok(())
    }

    /// Runs `work` on the probes, if there are any.
    fn drive<T>(
        &mut self,
        work: impl FnOnce(&mut Option<Tracker>, &mut Ends<'_>) -> Result<T>,
    ) -> Option<T> {
        let attachment = self.attachment.as_mut()?;
        let mut ends = Ends { attachment, table: &self.table, audience: &mut self.audience };
        work(&mut self.tracker, &mut ends).map_err(|error| self.fail(&error)).ok()
    }

    /// Leaves the server unprobed, and the session stopped rather than silently short.
    fn fail(&mut self, error: &anyhow::Error) {
        let Some(attachment) = &mut self.attachment else { return };
        let is_alive = attachment.process.is_alive();
        let mut ends = Ends { attachment, table: &self.table, audience: &mut self.audience };
        // These can only fail as the first error did, and the breakpoints come out regardless.
        drop(self.tracker.take().map(|tracker| tracker.stop(&mut ends)));
        drop(ends.attachment.probes.disarm());
        ends.attachment.probes.unwatch_sockets();
        if let Some(session) = self.audience.active_session() {
            session.stop(if is_alive { StopReason::ProbeFailed } else { StopReason::ServerExited });
        }
        let failure = format!("{error:#}");
        if is_alive && self.failure.as_ref() != Some(&failure) {
            log::error!("tracking has stopped: {failure}");
        }
        self.failure = Some(failure);
    }
}
