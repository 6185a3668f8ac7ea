//! The state that the engine's thread owns, and how it keeps the tracking in step with the demand.

use std::{
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{
    Settings,
    attachment::{Attachment, Description},
    collector::Ends,
    link::Refresh,
    tallies::Tallies,
    tracker::Tracker,
};
use crate::{
    rank::family::Pattern,
    sampling::Readings,
    server::{commands::CommandTable, facts::Facts, statistics::Statistics},
    session::{Session, StopReason},
};

const POLL: Duration = Duration::from_millis(250);

pub struct Engine {
    pub(super) attachment: Option<Attachment>,
    pub(super) tracker: Option<Tracker>,
    pub(super) tallies: Tallies,
    pub(super) description: Description,
    pub(super) budget: Option<f64>,
    /// Why the server is not attached, or not answering.
    pub(super) problem: Option<String>,
    /// Why tracking last failed, until it starts again.
    pub(super) failure: Option<String>,
    /// Tracking was costly at some time in this session.
    pub(super) warned: bool,
    pub(super) table: CommandTable,
    pub(super) patterns: Arc<[Pattern]>,
    refreshes: mpsc::SyncSender<Refresh>,
    last_poll: Instant,
    statistics: Option<Statistics>,
    pub(super) watches_made: u64,
}

impl Engine {
    pub(super) fn new(settings: &Settings, refreshes: mpsc::SyncSender<Refresh>) -> Self {
        Self {
            attachment: None,
            tracker: None,
            tallies: Tallies::default(),
            description: Description::default(),
            budget: settings.budget,
            problem: Some("it has not answered yet".into()),
            failure: None,
            warned: false,
            table: CommandTable::default(),
            patterns: settings.patterns.clone(),
            refreshes,
            last_poll: Instant::now(),
            statistics: None,
            watches_made: 0,
        }
    }

    pub(super) fn not_attached(&self) -> String {
        format!("not attached: {}", self.trouble().unwrap_or("the server has exited"))
    }

    pub(super) fn trouble(&self) -> Option<&str> {
        self.problem.as_deref().or(self.failure.as_deref())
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
        // What is in the ring happened under the old facts.
        self.flush();
        if let Some(attachment) = &mut self.attachment {
            attachment.facts = facts;
        }
        self.resume();
    }

    pub(super) fn set_problem(&mut self, problem: Option<String>) {
        self.problem = problem;
    }

    pub(super) fn note_statistics(&mut self, now: Statistics) {
        if let Some(earlier) = self.statistics.replace(now) {
            self.tallies.note(&Readings { statistics: now.since(earlier), ..Readings::default() });
        }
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
        if self.tallies.session.as_ref().is_some_and(Session::is_overdue) {
            self.stop(StopReason::Duration);
        }
        let wait = self.drive(|tracker, ends| tracker.as_mut().map(|t| t.tick(ends)).transpose());
        let is_stale =
            |tracker: &mut Tracker| std::mem::take(&mut tracker.collector.facts_are_stale);
        // A full queue means that the link is waiting for the server, and will ask again after.
        if self.tracker.as_mut().is_some_and(is_stale) {
            drop(self.refreshes.try_send(Refresh::Everything(None)));
        }
        if self.tallies.demand_exists() && self.last_poll.elapsed() >= POLL {
            self.last_poll = Instant::now();
            drop(self.refreshes.try_send(Refresh::Poll));
            self.note_cpu();
            self.warn_if_costly();
            if self.tracker.is_none() {
                self.resume();
            }
        }
        let idle = if self.tallies.demand_exists() { POLL } else { Duration::from_secs(3600) };
        wait.flatten().unwrap_or(idle)
    }

    pub(super) fn flush(&mut self) {
        self.drive(|tracker, ends| tracker.as_mut().map_or(Ok(()), |tracker| tracker.flush(ends)));
    }

    pub(super) fn halt(&mut self) {
        self.drive(|tracker, ends| tracker.take().map_or(Ok(()), |tracker| tracker.stop(ends)));
    }

    pub(super) fn resume(&mut self) {
        if let Err(error) = self.meet_demand() {
            self.fail(&error);
        }
    }

    /// Starts, changes or ends the tracking, to suit the audience.
    pub(super) fn meet_demand(&mut self) -> Result<()> {
        let demand = self.tallies.demand(self.budget);
        let Some(attachment) = &mut self.attachment else { return Ok(()) };
        if let Some((tracker, demand)) = self.tracker.as_mut().zip(demand.as_ref())
            && tracker.adapt(demand, attachment)?
        {
            return Ok(());
        }
        let mut ends = Ends { attachment, table: &self.table, tallies: &mut self.tallies };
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
        let mut ends = Ends { attachment, table: &self.table, tallies: &mut self.tallies };
        work(&mut self.tracker, &mut ends).map_err(|error| self.fail(&error)).ok()
    }

    /// Leaves the server unprobed, and the session stopped rather than silently short.
    pub(super) fn fail(&mut self, error: &anyhow::Error) {
        let Some(attachment) = &mut self.attachment else { return };
        let is_alive = attachment.process.is_alive();
        let mut ends = Ends { attachment, table: &self.table, tallies: &mut self.tallies };
        // These can only fail as the first error did, and the breakpoints come out regardless.
        drop(self.tracker.take().map(|tracker| tracker.stop(&mut ends)));
        drop(ends.attachment.probes.disarm());
        ends.attachment.probes.unwatch_sockets();
        if let Some(session) = self.tallies.active_session() {
            session.stop(if is_alive { StopReason::ProbeFailed } else { StopReason::ServerExited });
        }
        let failure = format!("{error:#}");
        if is_alive && self.failure.as_ref() != Some(&failure) {
            log::error!("tracking has stopped: {failure}");
        }
        self.failure = Some(failure);
    }
}
