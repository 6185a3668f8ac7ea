//! Keeps the tracking in step with the demand, as servers come and go and probes fail.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{attachment::Attachment, observed::Observed, tallies::Tallies, tracker::Tracker};
use crate::{
    lookout::Placement,
    sampling::Readings,
    server::{commands::CommandTable, facts::Facts, statistics::Statistics},
    session::StopReason,
};

pub struct Tracking {
    server: Option<Observed>,
    tracker: Option<Tracker>,
    /// The share of a core that tracking may never exceed.
    budget: Option<f64>,
    /// Why tracking last failed, until it starts again.
    failure: Option<String>,
    /// The server's last statistics while tracking, and when they came.
    statistics: Option<(Statistics, Instant)>,
    placement: Placement,
}

impl Tracking {
    pub fn new(budget: Option<f64>) -> Self {
        Self {
            server: None,
            tracker: None,
            budget,
            failure: None,
            statistics: None,
            placement: Placement::default(),
        }
    }

    pub fn server(&self) -> Option<&Observed> {
        self.server.as_ref()
    }

    pub fn tracker(&self) -> Option<&Tracker> {
        self.tracker.as_ref()
    }

    pub fn budget(&self) -> Option<f64> {
        self.budget
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    pub fn attach(
        &mut self,
        attachment: Attachment,
        table: Arc<CommandTable>,
        tallies: &mut Tallies,
    ) {
        (self.server, self.failure) = match Observed::new(attachment, table) {
            Ok(server) => (Some(server), None),
            Err(error) => (None, Some(format!("{error:#}"))),
        };
        self.statistics = None;
        tallies.forget_discrepancy();
        self.resume(tallies);
    }

    pub fn detach(&mut self, tallies: &mut Tallies) -> Option<Attachment> {
        self.drive(tallies, |tracker, server, tallies| {
            tracker.take().map_or(Ok(()), |tracker| tracker.stop(server, tallies))
        });
        self.server.take().map(|server| server.attachment)
    }

    pub fn set_facts(&mut self, facts: Facts, tallies: &mut Tallies) {
        // What is in the ring happened under the old facts.
        self.flush(tallies);
        if let Some(server) = &mut self.server {
            server.attachment.facts = facts;
        }
        self.resume(tallies);
    }

    pub fn set_table(&mut self, table: Arc<CommandTable>, tallies: &mut Tallies) {
        self.drive(tallies, |_, server, _| server.set_table(table));
    }

    pub fn set_own_client(&mut self, id: u64, tallies: &mut Tallies) {
        self.drive(tallies, |_, server, _| {
            server.attachment.probes.configure(|config| config.server.own_client = id)
        });
    }

    pub fn note_statistics(&mut self, now: Statistics, tallies: &mut Tallies) {
        let Some(tracker) = &mut self.tracker else { return self.statistics = None };
        if let Some((earlier, when)) = self.statistics.replace((now, Instant::now())) {
            let statistics = now.since(earlier);
            tracker.note_statistics(&statistics, when.elapsed());
            tallies.note(&Readings { statistics, ..Readings::default() });
        }
    }

    /// Does what is due, and returns how long until more is, if anything is being tracked.
    pub fn tick(&mut self, tallies: &mut Tallies) -> Option<Duration> {
        let ticked =
            self.tracker.as_mut()?.tick(self.server.as_mut()?, tallies, &mut self.placement);
        ticked.map_err(|error| self.fail(&error, tallies)).ok()
    }

    pub fn take_facts_are_stale(&mut self) -> bool {
        self.tracker.as_mut().is_some_and(Tracker::take_facts_are_stale)
    }

    /// Brings the tallies up to every command that the server has answered.
    pub fn flush(&mut self, tallies: &mut Tallies) {
        self.drive(tallies, |tracker, server, tallies| {
            tracker.as_mut().map_or(Ok(()), |tracker| tracker.flush(server, tallies))
        });
    }

    /// Call this after a flush, when a count begins: nothing older may be charged to it.
    pub fn write_off(&mut self) {
        self.tracker.iter_mut().for_each(Tracker::write_off);
    }

    /// Starts, changes or ends the tracking, to suit the tallies. Returns why not, if it fails.
    pub fn resume(&mut self, tallies: &mut Tallies) -> Option<&str> {
        let demand = tallies.demand(self.budget);
        if demand.is_none() {
            self.statistics = None;
        }
        let met =
            self.drive(tallies, |tracker, server, tallies| match (tracker.as_mut(), demand) {
                (Some(tracker), Some(demand)) => tracker.adapt(demand, server, tallies),
                (None, Some(demand)) => {
                    Tracker::start(demand, server, tallies).map(|new| *tracker = Some(new))
                }
                (_, None) => tracker.take().map_or(Ok(()), |tracker| tracker.stop(server, tallies)),
            });
        if self.tracker.is_some() {
            self.failure = None;
        }
        self.failure().filter(|_| !met)
    }

    /// Runs `work` on the server, if there is one, and returns whether that went well.
    fn drive(
        &mut self,
        tallies: &mut Tallies,
        work: impl FnOnce(&mut Option<Tracker>, &mut Observed, &mut Tallies) -> Result<()>,
    ) -> bool {
        let outcome = self.server.as_mut().map(|server| work(&mut self.tracker, server, tallies));
        outcome.is_some_and(|outcome| outcome.map_err(|error| self.fail(&error, tallies)).is_ok())
    }

    /// Leaves the server unprobed, and the session stopped rather than silently short.
    fn fail(&mut self, error: &anyhow::Error, tallies: &mut Tallies) {
        let Some(server) = &mut self.server else { return };
        let is_alive = server.attachment.process.is_alive();
        // This can only fail as the first error did, and the breakpoints come out regardless.
        drop(self.tracker.take().map(|tracker| tracker.stop(server, tallies)));
        server.stand_down();
        if let Some(session) = tallies.active_session() {
            session.stop(if is_alive { StopReason::ProbeFailed } else { StopReason::ServerExited });
        }
        let failure = format!("{error:#}");
        if is_alive && self.failure.as_ref() != Some(&failure) {
            log::error!("tracking has stopped: {failure}");
        }
        self.failure = Some(failure);
    }
}
