//! The state that the engine's thread owns, and the jobs that it does.

use std::{
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use hotkeys_ebpf::abi::flag;

use super::{
    Settings, WatchId,
    attachment::{Attachment, Description},
    link::Refresh,
    status::{Section, Status},
    tallies::Tallies,
    tracking::Tracking,
};
use crate::{
    rank::{
        family::Pattern,
        tally::{Scope, Tally},
    },
    report::{Report, Source},
    server::{commands::CommandTable, facts::Facts, process::CpuTimes, statistics::Statistics},
    session::{Session, StopReason, options::StartOptions},
};

const POLL: Duration = Duration::from_millis(250);
const MAX_WATCHES: usize = 4;
/// Without a budget, tracking that costs more than this share of a core earns a warning.
const COSTLY: f64 = 0.10;

pub struct Engine {
    tracking: Tracking,
    tallies: Tallies,
    description: Description,
    /// Why the server is not attached, or not answering.
    problem: Option<String>,
    /// Tracking was costly at some time in this session.
    warned: bool,
    table: Arc<CommandTable>,
    patterns: Arc<[Pattern]>,
    refreshes: mpsc::SyncSender<Refresh>,
    last_poll: Option<Instant>,
    watches_made: u64,
}

/// What the link tells of the server.
impl Engine {
    pub(super) fn new(settings: &Settings, refreshes: mpsc::SyncSender<Refresh>) -> Self {
        Self {
            tracking: Tracking::new(settings.budget),
            tallies: Tallies::default(),
            description: Description::default(),
            problem: Some("it has not answered yet".into()),
            warned: false,
            table: Arc::default(),
            patterns: settings.patterns.clone(),
            refreshes,
            last_poll: None,
            watches_made: 0,
        }
    }

    pub(super) fn attach(
        &mut self,
        attachment: Attachment,
        description: Description,
        table: CommandTable,
    ) {
        (self.description, self.table, self.problem) = (description, table.into(), None);
        self.tracking.attach(attachment, self.table.clone(), &mut self.tallies);
    }

    /// Results stay readable.
    pub(super) fn detach(&mut self) -> Option<Attachment> {
        self.note_cpu();
        let attachment = self.tracking.detach(&mut self.tallies);
        if attachment.as_ref().is_some_and(|attachment| attachment.process.is_alive()) {
            self.stop(StopReason::ProbeFailed);
        } else {
            // The next server counts from 0.
            self.tallies.begin_break(0);
            self.stop(StopReason::ServerExited);
        }
        attachment
    }

    pub(super) fn set_facts(&mut self, facts: Facts) {
        self.tracking.set_facts(facts, &mut self.tallies);
    }

    pub(super) fn set_problem(&mut self, problem: Option<String>) {
        self.problem = problem;
    }

    pub(super) fn note_statistics(&mut self, now: Statistics) {
        self.tracking.note_statistics(now, &mut self.tallies);
    }

    pub(super) fn set_table(&mut self, table: CommandTable) {
        self.table = table.into();
        self.tracking.set_table(self.table.clone(), &mut self.tallies);
    }

    pub(super) fn set_own_client(&mut self, id: u64) {
        self.tracking.set_own_client(id, &mut self.tallies);
    }

    /// Does what is due, and returns how long until more is.
    pub(super) fn tick(&mut self) -> Duration {
        if self.tallies.session().is_some_and(Session::is_overdue) {
            self.stop(StopReason::Duration);
        }
        if !self.tallies.demand_exists() {
            self.last_poll = None;
            return Duration::from_secs(3600);
        }
        // A full queue means that the link is waiting for the server, and will ask again after.
        if self.tracking.take_facts_are_stale() {
            drop(self.refreshes.try_send(Refresh::Everything(None)));
        }
        if self.last_poll.is_none_or(|when| when.elapsed() >= POLL) {
            self.last_poll = Some(Instant::now());
            drop(self.refreshes.try_send(Refresh::Poll));
            self.note_cpu();
            self.warn_if_costly();
            if self.tracking.tracker().is_none() {
                self.tracking.resume(&mut self.tallies);
            }
        }
        self.tracking.tick(&mut self.tallies).unwrap_or(POLL)
    }

    fn trouble(&self) -> Option<&str> {
        self.problem.as_deref().or(self.tracking.failure())
    }

    fn not_attached(&self) -> String {
        format!("not attached: {}", self.trouble().unwrap_or("the server has exited"))
    }

    pub fn status(&mut self) -> Vec<Section> {
        self.tracking.flush(&mut self.tallies);
        let Self { tracking, tallies, description, table, warned, .. } = &*self;
        Status { tracking, tallies, description, table, trouble: self.trouble(), warned: *warned }
            .sections()
    }
}

/// The one `HOTKEYS` session. Errors lack their `ERR`.
impl Engine {
    /// `HOTKEYS START`, given the words after it.
    pub fn start(&mut self, words: &[Vec<u8>]) -> Result<(), String> {
        if self.tallies.active_session().is_some() {
            return Err("hotkey tracking session already in progress".into());
        }
        let attachment = self.tracking.server().map(|server| &server.attachment);
        let Some(attachment) = attachment.filter(|attachment| attachment.process.is_alive()) else {
            return Err(self.not_attached());
        };
        let cluster = attachment.facts.cluster.clone();
        let options = StartOptions::parse(words, cluster.as_ref().map(|slots| &slots.owned))?;
        let begin = |engine: &mut Self| {
            let served = cluster.as_ref().map(|slots| &slots.served);
            let cpu = engine.cpu_times().unwrap_or_default();
            let session = Session::start(options.clone(), served, engine.patterns.clone(), cpu);
            engine.tallies.replace_session(Some(session))
        };
        let previous = begin(self);
        if let Some(failure) = self.tracking.resume(&mut self.tallies) {
            self.tallies.replace_session(previous);
            return Err(failure.into());
        }
        // Again, as what came before the probes kept the session's pace belongs to the watches alone.
        self.tracking.flush(&mut self.tallies);
        self.tracking.write_off();
        begin(self);
        self.warned = false;
        Ok(())
    }

    /// Returns whether a session was active.
    pub fn stop(&mut self, reason: StopReason) -> bool {
        if self.tallies.active_session().is_none() {
            return false;
        }
        self.tracking.flush(&mut self.tallies);
        self.note_cpu();
        if let Some(session) = self.tallies.active_session() {
            session.stop(reason);
        }
        self.tracking.resume(&mut self.tallies);
        true
    }

    pub fn reset(&mut self) -> Result<(), String> {
        if self.tallies.active_session().is_some() {
            return Err("hotkey tracking session in progress, stop tracking first".into());
        }
        self.tallies.replace_session(None);
        Ok(())
    }

    /// The session, with every command that the server has answered, and the commands' names.
    pub fn session(&mut self) -> Option<(&Session, &CommandTable)> {
        if self.tallies.active_session().is_some() {
            self.tracking.flush(&mut self.tallies);
            self.note_cpu();
        }
        Some((self.tallies.session()?, &self.table))
    }

    fn warn_if_costly(&mut self) {
        let overhead = self.tracking.tracker().map_or(0.0, |tracker| tracker.overhead());
        let unbounded = self.tracking.budget().is_none() && self.tallies.active_session().is_some();
        if unbounded && overhead > COSTLY && !std::mem::replace(&mut self.warned, true) {
            log::warn!(
                "tracking costs the server {:.0}% of a core; use SAMPLE, or start the daemon with \
                 --max-overhead",
                overhead * 100.0
            );
        }
    }

    fn cpu_times(&self) -> Option<CpuTimes> {
        self.tracking.server()?.attachment.process.cpu_times()
    }

    fn note_cpu(&mut self) {
        if let Some((now, session)) = self.cpu_times().zip(self.tallies.active_session()) {
            session.note_cpu(now);
        }
    }
}

/// Tallies that run beside the session.
impl Engine {
    /// Begins a tally that holds `capacity` keys exactly. It outlasts restarts of the server.
    pub fn watch(&mut self, budget: f64, capacity: usize) -> Result<WatchId, String> {
        if self.tallies.watches() >= MAX_WATCHES {
            return Err(format!("{MAX_WATCHES} watches are running already; end one first"));
        }
        self.watches_made += 1;
        let id = WatchId(self.watches_made);
        let scope = Scope { metrics: flag::CPU | flag::NET, only_selected_slots: false, capacity };
        self.tallies.add_watch(id, budget, Tally::new(scope, self.patterns.clone()));
        self.tracking.resume(&mut self.tallies);
        self.tracking.flush(&mut self.tallies);
        self.restart_watch(id);
        Ok(id)
    }

    pub fn read_watch(&mut self, id: WatchId, count: usize, restart: bool) -> Report {
        self.tracking.flush(&mut self.tallies);
        let problem = self.tracking.tracker().is_none().then(|| self.not_attached());
        let running = self.tracking.server().and_then(|server| server.lookout.running());
        let Description { address: node, product, .. } = &self.description;
        let Some(tally) = self.tallies.watch(id) else {
            return Report::down(node, "the watch has ended");
        };
        let source = Source { tally, table: &self.table, node, running: running.as_ref() };
        let report = source.report(product, tally.began.elapsed(), problem, count);
        if restart {
            self.restart_watch(id);
        }
        report
    }

    /// Call this after a flush.
    fn restart_watch(&mut self, id: WatchId) {
        self.tracking.write_off();
        if let Some(tally) = self.tallies.watch(id) {
            tally.restart();
        }
    }

    pub(super) fn unwatch(&mut self, id: WatchId) {
        self.tallies.remove_watch(id);
        self.tracking.resume(&mut self.tallies);
    }
}
