//! Loads that operators meet on a busy server, under the default budget.

use std::time::Duration;

use hotkeys_tests::{
    Build, Rig, Server, hotkeys,
    load::incidents::{Incident, Truth},
};
use serde_json::Value;

use crate::{report::interrupted, support::assert_within};

const LENGTH: Duration = Duration::from_millis(2400);

/// Checks that the culprit leads with its own amount, and returns the calls of `innocent`.
fn assert_blamed(incident: Incident, report: &Value, truth: Truth) -> Option<u64> {
    let field = truth.measure.field();
    let keys = report["keys"].as_array().unwrap();
    let leader = keys.iter().max_by_key(|key| key[field].as_u64()).unwrap();
    println!(
        "{incident:?}: {} of {truth:?}, ±{}; {}",
        leader[field], leader["error"][field], report["nodes"][0]
    );
    assert_eq!(leader["name"], "culprit");
    assert_within(25, leader[field].as_u64().unwrap(), truth.amount);
    assert_eq!(leader["hosts"][0]["name"], "127.0.0.1");
    assert_eq!(report["nodes"][0]["discrepancy"], Value::Null);
    keys.iter().find(|key| key["name"] == "innocent")?["calls"].as_u64()
}

fn report_solves(build: Build, incident: Incident, length: Duration) {
    let (report, truth) = reported(build, incident, length);
    if let Some(innocent_calls) = assert_blamed(incident, &report, truth) {
        assert_within(25, innocent_calls, truth.innocent_calls);
    }
}

fn reported(build: Build, incident: Incident, length: Duration) -> (Value, Truth) {
    let server = Server::start(build, "");
    let _load = incident.prepare(&server);
    let mut truth = None;
    let mut report = hotkeys(&format!("report --json --pid {}", server.child.pid()));
    // On a fast host, the hooks for so many system calls take about all of the default budget.
    if incident == Incident::LargeReplyAmidSingleReads {
        report.args(["--max-overhead", "8"]);
    }
    let printed = interrupted(&mut report, || truth = Some(incident.run(&server, length)));
    (serde_json::from_str(&printed).unwrap(), truth.unwrap())
}

macro_rules! on_an_old_and_a_new_build {
    ($($name:ident: $incident:ident,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn old() {
                report_solves(Build::DEBIAN, Incident::$incident, LENGTH);
            }

            #[test]
            fn new() {
                report_solves(Build::VALKEY_9_1, Incident::$incident, LENGTH);
            }
        }
    )*};
}

on_an_old_and_a_new_build! {
    hot_key: HotKey,
    slow_sort: SlowSort,
    huge_delete: HugeDelete,
    large_reply: LargeReply,
    pipelined_burst: PipelinedBurst,
    transaction: Transaction,
    looping_script: LoopingScript,
    sort_in_transaction: SortInTransaction,
    sort_in_script: SortInScript,
    slow_read: SlowRead,
    large_request: LargeRequest,
    large_reply_in_pipeline: LargeReplyInPipeline,
    large_reply_amid_single_reads: LargeReplyAmidSingleReads,
    burst_of_reads: BurstOfReads,
}

#[test]
fn a_large_reply_is_found_where_its_header_is_written_by_itself() {
    for build in [Build::REDIS_5_0, Build::REDIS_6_2] {
        report_solves(build, Incident::LargeReply, LENGTH / 2);
        report_solves(build, Incident::LargeReplyInPipeline, LENGTH / 2);
    }
}

#[test]
fn looks_find_the_client_where_the_server_has_no_connection_objects() {
    report_solves(Build::REDIS_5_0, Incident::SlowSort, LENGTH / 2);
}

#[test]
fn a_lone_burst_that_ends_exact_counting_is_charged_whole() {
    for incident in [Incident::Transaction, Incident::PipelinedBurst, Incident::LoopingScript] {
        let (report, truth) = reported(Build::DEBIAN, incident, Incident::PERIOD);
        // The burst may use up the budget of so short a run, and leave the rest of it unsampled.
        let innocent_calls = assert_blamed(incident, &report, truth).unwrap_or(0);
        assert!(innocent_calls * 4 <= truth.innocent_calls * 5, "{innocent_calls}");
    }
}

#[test]
fn a_session_with_a_sample_ratio_finds_them_too() {
    let mut rig = Rig::start(Build::REDIS_6_2);
    for incident in [Incident::SortInScript, Incident::LoopingScript] {
        let _load = incident.prepare(&rig.server);
        let (truth, results) =
            rig.admin.track("SAMPLE 100", || incident.run(&rig.server, LENGTH / 2));
        assert_eq!(results.by_cpu()[0].0, "culprit");
        assert_within(25, results.cpu("culprit"), truth.amount);
    }
}
