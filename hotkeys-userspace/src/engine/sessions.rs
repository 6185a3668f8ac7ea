//! The engine's jobs for the one `HOTKEYS` session.

use super::Engine;
use crate::{
    server::commands::CommandTable,
    session::{Session, StopReason, options::StartOptions},
};

/// Without a budget, tracking that costs more than this share of a core earns a warning.
const COSTLY: f64 = 0.10;

impl Engine {
    /// `HOTKEYS START`, given the words after it. Errors lack their `ERR`.
    pub fn start(&mut self, words: &[Vec<u8>]) -> Result<(), String> {
        if self.tallies.active_session().is_some() {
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
        let previous = self.tallies.session.replace(session);
        self.warned = false;
        self.meet_demand().map_err(|error| {
            self.tallies.session = previous;
            self.fail(&error);
            format!("{error:#}")
        })
    }

    /// Returns whether a session was active.
    pub fn stop(&mut self, reason: StopReason) -> bool {
        if self.tallies.active_session().is_none() {
            return false;
        }
        self.halt();
        self.note_cpu();
        if let Some(session) = self.tallies.active_session() {
            session.stop(reason);
        }
        self.resume();
        true
    }

    pub fn reset(&mut self) -> Result<(), String> {
        if self.tallies.active_session().is_some() {
            return Err("hotkey tracking session in progress, stop tracking first".into());
        }
        self.tallies.session = None;
        Ok(())
    }

    /// The session, with every command that the server has answered, and the commands' names.
    pub fn session(&mut self) -> Option<(&Session, &CommandTable)> {
        if self.tallies.active_session().is_some() {
            self.flush();
            self.note_cpu();
        }
        Some((self.tallies.session.as_ref()?, &self.table))
    }

    pub(super) fn warn_if_costly(&mut self) {
        let overhead = self.tracker.as_ref().map_or(0.0, |tracker| tracker.overhead);
        let unbounded = self.budget.is_none() && self.tallies.active_session().is_some();
        if unbounded && overhead > COSTLY && !std::mem::replace(&mut self.warned, true) {
            log::warn!(
                "tracking costs the server {:.0}% of a core; use SAMPLE, or start the daemon with \
                 --max-overhead",
                overhead * 100.0
            );
        }
    }

    pub(super) fn note_cpu(&mut self) {
        let now = self.attachment.as_ref().and_then(|attachment| attachment.process.cpu_times());
        if let Some((session, now)) = self.tallies.active_session().zip(now) {
            session.note_cpu(now);
        }
    }
}
