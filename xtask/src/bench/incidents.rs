//! How often `hotkeys report` solves each of the reported incidents.

use std::time::Duration;

use hotkeys_tests::{
    Build, Client, Daemon, Server,
    load::incidents::{Incident, Measure, Truth},
};
use serde_json::Value;

use super::{markdown, median, pinned_server, quantile};

const LENGTH: Duration = Duration::from_secs(2);
const AT_ONE_PERCENT: [Incident; 3] =
    [Incident::SlowSort, Incident::HugeDelete, Incident::LoopingScript];

pub fn measure(runs: usize) -> String {
    let server = pinned_server(Build::REDIS_8_6);
    let daemon = Daemon::start(&server, "");
    let row = |incident: Incident| {
        eprintln!("{incident:?}");
        let ours = |budget: u32, runs: usize| {
            summarize(
                (0..runs)
                    .map(|_| watched(&server, &mut daemon.client(), incident, budget))
                    .collect(),
            )
        };
        let tight = if AT_ONE_PERCENT.contains(&incident) {
            ours(1, runs.div_ceil(4))
        } else {
            String::new()
        };
        let [sparse, whole] =
            [100, 1].map(|ratio| format!("{:.2}", native(&server, incident, ratio)));
        format!("{} | {} | {tight} | {sparse} | {whole}", describe(incident), ours(5, runs))
    };
    markdown(
        "Incident | Default budget | `--max-overhead 1` | Native, `SAMPLE 100` | Native, `SAMPLE 1`",
        Incident::REPORTED.map(row),
    )
}

fn describe(incident: Incident) -> &'static str {
    match incident {
        Incident::HotKey => "Busy; one client pipelines `GET`s of one key",
        Incident::SlowSort => "Busy; a `SORT` of 30,000 items every 0.3 s",
        Incident::HugeDelete => "Busy; one `DEL` of a set of a million",
        Incident::LargeReply => "Busy; a `GET` of 8 MB every 0.4 s",
        Incident::PipelinedBurst => "Calm; 10,000 pipelined `INCR`s every 0.3 s",
        Incident::Transaction => "The same in one `MULTI`",
        _ => "The same as a script's loop of `HGET`s",
    }
}

/// The culprit's amount over the truth, or 0 if another key leads.
fn watched(server: &Server, watcher: &mut Client, incident: Incident, budget: u32) -> f64 {
    let _load = incident.prepare(server);
    watcher.run(&format!("HOTKEYS WATCH START {budget}"));
    let Truth { measure, amount, .. } = incident.run(server, LENGTH);
    let report = watcher.run("HOTKEYS WATCH GET").value;
    watcher.run("HOTKEYS WATCH STOP");
    let report: Value = serde_json::from_slice(report.bytes()).expect("the report is JSON");
    let keys = report["keys"].as_array().into_iter().flatten();
    let leader =
        keys.max_by_key(|key| key[measure.field()].as_u64()).filter(|key| key["name"] == "culprit");
    leader.and_then(|key| key[measure.field()].as_f64()).unwrap_or(0.0) / amount as f64
}

/// The same, scaled up by the ratio. It ranks no calls, so bursts are judged by their time.
fn native(server: &Server, incident: Incident, ratio: u32) -> f64 {
    let (_load, mut client) = (incident.prepare(server), server.client());
    let before = client.command_micros("incr");
    let (truth, results) =
        client.track(&format!("SAMPLE {ratio}"), || incident.run(server, LENGTH));
    let (found, truth) = match truth.measure {
        Measure::Cpu => (results.cpu("culprit"), truth.amount),
        Measure::Bytes => (results.net("culprit"), truth.amount),
        Measure::Calls => (results.cpu("culprit"), client.command_micros("incr") - before),
    };
    f64::from(ratio) * found as f64 / truth as f64
}

fn summarize(ratios: Vec<f64>) -> String {
    let right = ratios.iter().filter(|ratio| (0.75..=1.25).contains(*ratio)).count();
    let [least, most] = [0.0, 1.0].map(|share| quantile(ratios.clone(), share));
    format!(
        "**{right} of {}**; {:.2} ({least:.2} to {most:.2})",
        ratios.len(),
        median(ratios.clone())
    )
}
