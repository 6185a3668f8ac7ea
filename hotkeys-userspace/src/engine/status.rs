//! The daemon's state, as the sections and fields of `INFO`.

use super::{
    attachment::{Attachment, Description},
    tallies::Tallies,
    tracking::Tracking,
};
use crate::{
    rank::Metric,
    report::{Source, micros},
    server::commands::CommandTable,
    session::{Session, StopReason},
    text,
};

pub type Section = (&'static str, Vec<(&'static str, String)>);

fn field(name: &'static str, value: impl ToString) -> (&'static str, String) {
    (name, value.to_string())
}

pub struct Status<'a> {
    pub tracking: &'a Tracking,
    pub tallies: &'a Tallies,
    pub description: &'a Description,
    pub table: &'a CommandTable,
    pub trouble: Option<&'a str>,
    pub warned: bool,
}

impl Status<'_> {
    pub fn sections(&self) -> Vec<Section> {
        let mut sections = vec![("Observed", self.observed()), ("Probes", self.probes())];
        sections.extend(self.tallies.session().map(|session| ("Session", self.counts(session))));
        sections
    }

    fn attachment(&self) -> Option<&Attachment> {
        self.tracking.server().map(|server| &server.attachment)
    }

    fn observed(&self) -> Vec<(&'static str, String)> {
        let running = self.tracking.server().and_then(|server| server.lookout.running());
        let charge = running.as_ref().map(|running| &running.charge);
        let command = charge.map(|charge| self.table.get(charge.origin.command).name.as_bytes());
        let key = charge.and_then(|charge| charge.keys.iter().next());
        let unknown = self.attachment().map(|a| a.calibration.contents.missing().join(","));
        vec![
            field("attached", u8::from(self.attachment().is_some())),
            field("observed_pid", self.description.pid),
            field("observed_server", &self.description.product),
            field("observed_address", &self.description.address),
            field("observed_replicas", self.attachment().map_or(0, |a| a.facts.replicas)),
            field("observed_problem", self.trouble.unwrap_or_default()),
            field("observed_unreadable", unknown.unwrap_or_default()),
            field("running_command", command.map(text::escape).unwrap_or_default()),
            field("running_key", key.map(text::escape).unwrap_or_default()),
            field("running_client_id", charge.map_or(0, |charge| charge.origin.client)),
            field("running_ms", running.as_ref().map_or(0, |running| running.elapsed.as_millis())),
        ]
    }

    fn probes(&self) -> Vec<(&'static str, String)> {
        let state = match self.tracking.tracker() {
            None => "detached",
            Some(tracker) if tracker.is_sampling() => "windows",
            Some(_) => "armed",
        };
        let overhead = self.tracking.tracker().map_or(0.0, |tracker| tracker.overhead());
        let mut fields = vec![
            field("probe_state", state),
            field("overhead_percent", format!("{:.2}", overhead * 100.0)),
            field(
                "max_overhead_percent",
                format!("{:.2}", self.tracking.budget().unwrap_or(0.0) * 100.0),
            ),
            field("overhead_warning", u8::from(self.warned)),
            field("watches", self.tallies.watches()),
            field("discrepancy", self.tallies.discrepancy().unwrap_or_default()),
        ];
        if let Some(attachment) = self.attachment() {
            let mechanisms = attachment.probes.mechanisms;
            fields.extend([
                field("arming", if mechanisms.fast_arming { "fast" } else { "slow" }),
                field(
                    "exit_probe",
                    if mechanisms.uretprobe { "uretprobe" } else { "return-sites" },
                ),
                field("wire_hook", mechanisms.wire_hook),
                field("command_cost_ns", attachment.calibration.call_cost.as_nanos()),
            ]);
        }
        fields
    }

    fn counts(&self, session: &Session) -> Vec<(&'static str, String)> {
        let state = match session.stop_reason() {
            None => "active",
            Some(StopReason::Command) => "stopped",
            Some(StopReason::Duration) => "expired",
            Some(StopReason::ServerExited) => "server-exited",
            Some(StopReason::ProbeFailed) => "probe-failed",
        };
        let tally = &session.tally;
        let (totals, readings) = (&tally.totals, &tally.readings);
        let call_cost = self.attachment().map_or(0, |a| a.calibration.call_cost.as_nanos() as u64);
        let source =
            Source { tally, table: self.table, node: &self.description.address, running: None };
        let (missed_command, missed_cpu_us) = source.missed().unwrap_or_default();
        vec![
            field("session_state", state),
            field("effective_sample_ratio", format!("{:.2}", tally.sample_ratio())),
            field("wire_bytes_in", readings.wire_in),
            field("wire_bytes_out", readings.wire_out),
            field("charged_bytes_in", totals.charged.bytes_in),
            field("charged_bytes_out", totals.charged.bytes_out),
            field("charged_bytes_to_replicas", totals.charged.bytes_to_replicas),
            field("charged_commands", totals.charged.calls),
            field("keyless_bytes", tally.keyless_bytes),
            field("unattributed_bytes", totals.unattributed.bytes()),
            field("unattributed_cpu_us", micros(totals.unattributed.cpu_ns)),
            field("lost_commands", readings.lost.calls),
            field("lost_bytes", readings.lost.bytes()),
            field("lost_cpu_us", micros(readings.lost.cpu_ns)),
            field("unsampled_commands", readings.unsampled_commands()),
            field("missed_cpu_us", missed_cpu_us),
            field("missed_command", missed_command),
            field("inexact_commands", tally.inexact_commands),
            field("cut_keys", tally.cut_keys),
            field("tracked_keys", tally.keys.names()),
            field("evicted_keys", tally.keys.evictions),
            field("error_bound_cpu_us", tally.keys.floor(Metric::Cpu).div_ceil(1000)),
            field("error_bound_bytes", tally.keys.floor(Metric::Bytes)),
            field("probe_time_us", readings.probe_time.as_micros()),
            field("probe_time_in_scripts_us", micros(totals.inner_calls.saturating_mul(call_cost))),
        ]
    }
}
