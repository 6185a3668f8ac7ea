//! SAMPLE and the overhead budget. What they save is for the benchmarks to say; these tests check
//! that the probes do come and go, and that the estimates hold.

use std::{process::Command, thread, time::Duration};

use hotkeys_tests::{
    Build, Child, Client, Results, Rig, Server, Value, hotkeys,
    load::{Background, Load, numbered},
    wait_until,
};
use rustix::process::Signal;

use crate::support::{assert_within, repeat, words};

/// Saturates the server until `enough`, with keys 0, 1 and 2 in the proportions 4:2:1. Returns
/// each key's bytes.
fn saturate(port: u16, mut enough: impl FnMut() -> bool) -> [u64; 3] {
    let mut random = fastrand::Rng::with_seed(7);
    let mut bytes = [0; 3];
    let mut traffic = |out: &mut Vec<u8>| {
        let key = [0, 0, 0, 0, 1, 1, 2][random.usize(..7)];
        bytes[key] += numbered::GET_BYTES;
        numbered::write_get(out, key)
    };
    let mut load = Load::connect(port, 8, 16);
    wait_until("enough samples", || {
        load.run_for(&mut traffic, Duration::from_millis(500));
        enough()
    });
    bytes
}

/// The largest error that the daemon owns up to for a key, in percent. A count of samples would not
/// do: when another tracer stalls a window, a few of them stand for much.
fn worst_error(admin: &mut Client) -> Option<u64> {
    let detail = admin.run("HOTKEYS DETAIL BY NET").value;
    let percent = |row: &Value| 100 * row["net-bytes-error"].integer() / row["net-bytes"].integer();
    detail.list().iter().map(percent).max()
}

/// Checks a session under saturation, and returns its results and the true bytes.
fn assert_estimates_hold(daemon_flags: &str, options: &str) -> (Rig, Results, u64) {
    let mut rig = Rig::around(Server::start(Build::DEBIAN, ""), daemon_flags);
    numbered::fill(&mut rig.client, 3);
    let (port, mut watcher) = (rig.server.port, rig.daemon.client());
    let (bytes, results) = rig.track_with(options, |_| {
        let mut rounds = 0;
        saturate(port, || {
            rounds += 1;
            let is_precise = worst_error(&mut watcher).is_some_and(|percent| percent < 7);
            rounds >= 4 && is_precise && watcher.info("probe_state") == "windows"
        })
    });
    // Asking for those used the samples up. What ran after the last one is counted apart.
    let total: u64 = bytes.iter().sum();
    let unsampled = rig.admin.number("unsampled_commands") * numbered::GET_BYTES;
    // Five standard deviations, if the last window has widened the bound.
    let percent = (worst_error(&mut watcher).unwrap() * 5 / 2).max(20);
    for (key, bytes) in bytes.into_iter().enumerate() {
        assert_within(
            percent,
            results.net(&numbered::name(key)) + unsampled * bytes / total,
            bytes,
        );
    }
    assert_within(5, results.number("total-net-bytes") + unsampled, total);
    assert_within(5, results.number("net-bytes-all-commands-all-slots") + unsampled, total);
    (rig, results, total)
}

#[test]
fn a_saturated_server_is_sampled_in_windows() {
    for flags in ["", "--no-uretprobe"] {
        let (mut rig, results, bytes) = assert_estimates_hold(flags, "SAMPLE 10");
        assert_eq!(results.number("sample-ratio"), 10);
        assert_eq!(rig.admin.number("lost_commands"), 0);
        let wire = rig.admin.number("wire_bytes_in") + rig.admin.number("wire_bytes_out");
        assert_within(10, wire, bytes);
    }
}

#[test]
fn without_tracefs_the_windows_are_long_and_the_daemon_says_so() {
    let (mut rig, ..) = assert_estimates_hold("--no-tracefs", "SAMPLE 2");
    assert_eq!(rig.admin.info("arming"), "slow");
    assert!(rig.daemon.child.log().contains("fast arming is unavailable"));
}

#[test]
fn a_budget_raises_the_ratio_and_get_shows_it() {
    let (mut rig, results, _) = assert_estimates_hold("--max-overhead 5", "");
    let effective: f64 = rig.admin.info("effective_sample_ratio").parse().unwrap();
    assert!(effective > 1.5 && results.number("sample-ratio").abs_diff(effective as u64) <= 1);
    assert_eq!(rig.admin.number("overhead_warning"), 0);
}

#[test]
fn between_windows_the_breakpoints_are_out_and_calm_brings_them_back() {
    let Rig { admin, server, .. } = &mut Rig::start(Build::DEBIAN);
    let load = Background::misses(server.port, "key");
    admin.run("HOTKEYS START METRICS 1 NET SAMPLE 100");
    wait_until("windows", || admin.info("probe_state") == "windows");
    // Another tracer can hold one window open for longer than all of these looks take.
    let is_mostly_out = || (0..40).filter(|_| server.patched_bytes() > 0).count() < 10;
    wait_until("the breakpoints to be out", is_mostly_out);
    assert_eq!(admin.info("session_state"), "active");
    load.finish();
    wait_until("the probes to stay armed", || admin.info("probe_state") == "armed");
    assert!(server.patched_bytes() > 0);
}

#[test]
fn a_quiet_server_is_sampled_per_command_and_its_totals_are_exact() {
    let mut rig = Rig::start(Build::DEBIAN);
    // In small steps, which keeps it quiet however slow the probes are on this machine.
    let pause = Duration::from_nanos(rig.admin.number("command_cost_ns")) * 50 * 100;
    let (bytes, results) = rig.track_with("SAMPLE 4", |client| {
        let step = |_| {
            thread::sleep(pause);
            repeat(client, "GET key", 50)
        };
        (0..40).map(step).sum::<u64>()
    });
    assert_eq!(results.number("net-bytes-all-commands-all-slots"), bytes);
    assert_eq!(results.number("total-net-bytes"), results.net("key"));
    assert_within(20, results.net("key"), bytes);
    assert!(
        results.net("key").is_multiple_of(4 * bytes / 2000),
        "each sampled command stands for four"
    );
    let detail = rig.admin.run("HOTKEYS DETAIL BY NET").value;
    assert!(detail.list()[0]["net-bytes-error"].integer() > 0);
}

#[test]
fn a_budget_leaves_a_quiet_server_exact() {
    let mut rig = Rig::around(Server::start(Build::DEBIAN, ""), "--max-overhead 5");
    let (bytes, results) = rig.track(|client| repeat(client, "GET key", 20));
    results.assert_net(&[("key", bytes)]);
    assert_eq!(results.number("sample-ratio"), 1);
}

#[test]
fn costly_tracking_without_a_budget_stays_exact_and_warns() {
    let Rig { admin, daemon, server, .. } = &mut Rig::start(Build::DEBIAN);
    let mut watcher = daemon.client();
    let (commands, results) = admin.track("", || {
        let load = Background::misses(server.port, "no");
        wait_until("the warning", || watcher.number("overhead_warning") == 1);
        load.finish()
    });
    assert_eq!(results.net("no") + admin.number("lost_bytes"), commands * 26);
    assert_eq!(admin.info("missed_command"), "");
    assert!(daemon.child.log().contains("--max-overhead"));
}

#[test]
fn what_a_watch_misses_while_sessions_come_and_go_is_counted() {
    const SESSIONS: u64 = 50;
    let Rig { admin, client, daemon, .. } = &mut Rig::start(Build::DEBIAN);
    // No traffic can exceed this budget, yet each session has another, so the probes are re-armed.
    let mut watcher = daemon.client();
    watcher.run("HOTKEYS WATCH START 100");
    let processed = client.number("total_commands_processed");
    client.run("GET no");
    let mut sent = 1;
    thread::scope(|scope| {
        let sessions = scope.spawn(|| (0..SESSIONS).for_each(|_| drop(admin.track("", || ()))));
        while !sessions.is_finished() {
            client.run("GET no");
            sent += 1;
        }
    });
    let report: serde_json::Value =
        serde_json::from_slice(watcher.run("HOTKEYS WATCH GET").value.bytes()).unwrap();
    let [counted, unsampled] =
        [&report["keys"][0]["calls"], &report["nodes"][0]["unsampled_commands"]]
            .map(|number| number.as_u64().unwrap());
    // A command that is running as the probes come back is in neither count.
    let accounted = counted + unsampled + 2 * SESSIONS;
    assert!(counted <= sent && accounted >= sent, "{counted} + {unsampled} of {sent}");
    assert!(unsampled < client.number("total_commands_processed") - processed, "{unsampled}");
}

#[test]
fn a_slow_command_that_falls_between_the_windows_is_named() {
    let Rig { admin, client, daemon, server } = &mut Rig::start(Build::DEBIAN);
    // Without keys, so that it cannot be the command that is missed most.
    let mut pings = Command::new("redis-benchmark");
    pings.args(words(&format!("-p {} -c 4 -P 16 -n 1000000000 -q PING", server.port)));
    let _load = Child::spawn(&mut pings, &server.path("load.log"));
    // So sparse that no window follows the first. The report shares the session's sample.
    admin.run("HOTKEYS START METRICS 1 CPU SAMPLE 2147483647");
    wait_until("windows", || admin.info("probe_state") == "windows");
    let mut report = hotkeys(&format!("report --duration 600 --endpoint {}", daemon.address));
    let mut report = Child::spawn(&mut report, &server.path("report.log"));
    let mut watcher = daemon.client();
    wait_until("the report to begin", || report.log().contains("tracking for"));
    watcher.run("HOTKEYS WATCH START");
    wait_until("the shortfall", || {
        // Short, or the server would seem calm and be probed throughout.
        client.call(&["EVAL", "for _ = 1, 1e6 do end", "1", "slow"]);
        let json = watcher.run("HOTKEYS WATCH GET").value.text();
        json.contains(r#""missed_command":"eval""#) && admin.info("missed_command") == "eval"
    });
    assert!((1..=client.command_micros("eval")).contains(&admin.number("missed_cpu_us")));
    assert!(report.end(Signal::INT).success());
    assert!(report.log().contains("s of eval (raise --max-overhead)"), "{}", report.log());
}
