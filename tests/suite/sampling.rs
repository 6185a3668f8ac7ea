//! SAMPLE and the overhead budget. What they save is for the benchmarks to say; these tests check
//! that the probes do come and go, and that the estimates hold.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use hotkeys_tests::{
    Build, Client, Results, Rig, Server, encode, hotkeys,
    load::{Background, Load, numbered},
    wait_until,
};

use crate::{
    report::interrupted,
    support::{assert_within, repeat},
};

/// Saturates the server for `seconds`, with keys 0, 1 and 2 in the proportions 4:2:1. Returns each
/// key's bytes.
fn saturate(port: u16, seconds: u64) -> [u64; 3] {
    let mut random = fastrand::Rng::with_seed(7);
    let mut bytes = [0; 3];
    let mut traffic = |out: &mut Vec<u8>| {
        let key = [0, 0, 0, 0, 1, 1, 2][random.usize(..7)];
        bytes[key] += numbered::GET_BYTES;
        numbered::write_get(out, key)
    };
    Load::connect(port, 8, 16).run_for(&mut traffic, Duration::from_secs(seconds));
    bytes
}

/// Checks a session under saturation, and returns its results and the true bytes.
fn assert_estimates_hold(daemon_flags: &str, options: &str) -> (Rig, Results, u64) {
    let mut rig = Rig::around(Server::start(Build::DEBIAN, ""), daemon_flags);
    numbered::fill(&mut rig.client, 3);
    let port = rig.server.port;
    let (bytes, results) = rig.track_with(options, |_| saturate(port, 3));
    for (key, bytes) in bytes.into_iter().enumerate() {
        assert_within(20, results.net(&numbered::name(key)), bytes);
    }
    let total: u64 = bytes.iter().sum();
    assert_within(5, results.number("total-net-bytes"), total);
    assert_within(5, results.number("net-bytes-all-commands-all-slots"), total);
    assert!(rig.admin.number("charged_commands") <= total / numbered::GET_BYTES);
    assert!(results.number("all-commands-all-slots-us") <= rig.client.command_micros("get"));
    assert_eq!(rig.admin.info("discrepancy"), "");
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
    let looks_with_breakpoints = (0..40).filter(|_| server.patched_bytes() > 0).count();
    assert!(looks_with_breakpoints < 20, "{looks_with_breakpoints}");
    assert_eq!(admin.info("session_state"), "active");
    load.finish();
    wait_until("the probes to stay armed", || admin.info("probe_state") == "armed");
    assert!(server.patched_bytes() > 0);
}

#[test]
fn a_quiet_server_is_counted_exactly_whatever_the_ratio() {
    let mut rig = Rig::start(Build::DEBIAN);
    // In small steps, which keeps it quiet however slow the probes are on this machine.
    let pause = Duration::from_nanos(rig.admin.number("command_cost_ns")) * 50 * 100;
    let (bytes, results) = rig.track_with("SAMPLE 100", |client| {
        let step = |_| {
            thread::sleep(pause);
            repeat(client, "GET key", 10)
                + client.call(&["EVAL", "redis.call('GET', 'key')", "0"]).bytes
        };
        (0..20).map(step).sum::<u64>()
    });
    results.assert_net(&[("key", bytes)]);
    assert_eq!(results.number("sample-ratio"), 100);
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
fn a_watch_misses_nothing_while_sessions_come_and_go() {
    let Rig { admin, client, daemon, .. } = &mut Rig::start(Build::DEBIAN);
    // No traffic can exceed this budget, yet each session has another pace.
    let mut watcher = daemon.client();
    watcher.run("HOTKEYS WATCH START 100");
    let mut sent = 0;
    thread::scope(|scope| {
        let sessions = scope.spawn(|| (0..50).for_each(|_| drop(admin.track("", || ()))));
        while sent == 0 || !sessions.is_finished() {
            client.run("GET no");
            sent += 1;
        }
    });
    let report: serde_json::Value =
        serde_json::from_slice(watcher.run("HOTKEYS WATCH GET").value.bytes()).unwrap();
    assert_eq!(report["keys"][0]["calls"], sent);
    assert_eq!(report["nodes"][0]["unsampled_commands"], 0);
}

#[test]
fn a_stuck_server_is_shown_with_what_it_runs_and_for_how_long() {
    const SCRIPT: &str = "redis.call('GET', KEYS[1]) while true do end";
    for build in [Build::REDIS_6_2, Build::VALKEY_9_1] {
        let Rig { admin, client, server, .. } =
            &mut Rig::around(Server::start(build, "--lua-time-limit 600000"), "");
        assert_eq!(admin.info("running_command"), "");
        let (id, since) = (client.run("CLIENT ID").value.integer(), Instant::now());
        client.send_raw(&encode(&["EVAL", SCRIPT, "1", "stuck"]));
        wait_until("it to be noticed", || admin.number("running_ms") >= 300);
        assert!(u128::from(admin.number("running_ms")) <= since.elapsed().as_millis());
        assert_eq!([admin.info("running_command"), admin.info("running_key")], ["eval", "stuck"]);
        assert_eq!((admin.number("running_client_id"), server.patched_bytes()), (id, 0));
    }
}

/// Puts the binary's own bytes back where the server has breakpoints, as if its build had none there.
fn take_the_probes_away(server: &Server) {
    let proc = PathBuf::from(format!("/proc/{}", server.child.pid()));
    let memory = File::options().read(true).write(true).open(proc.join("mem")).unwrap();
    let maps = fs::read_to_string(proc.join("maps")).unwrap();
    let code: Vec<&str> =
        maps.lines().find(|line| line.contains(" r-xp ")).unwrap().split([' ', '-']).collect();
    let [start, end, offset] = [0, 1, 4].map(|at| u64::from_str_radix(code[at], 16).unwrap());
    let mut running = vec![0; (end - start) as usize];
    memory.read_exact_at(&mut running, start).unwrap();
    let binary = fs::read(proc.join("exe")).unwrap();
    for (address, (now, original)) in (start..).zip(running.iter().zip(&binary[offset as usize..]))
    {
        if now != original {
            memory.write_all_at(&[*original], address).unwrap();
        }
    }
}

#[test]
fn when_a_probe_is_taken_away_every_output_says_that_the_sums_have_parted() {
    let server = Server::start(Build::DEBIAN, "");
    let mut rig = Rig::around(server, "--metrics-listen 127.0.0.1:0 --metrics-interval 1");
    let Rig { admin, client, daemon, server } = &mut rig;
    let metrics = daemon.await_log("serving metrics on ");
    let table = interrupted(&mut hotkeys(&format!("report --endpoint {}", daemon.address)), || {
        repeat(client, "GET key", 20);
        assert_eq!(admin.info("discrepancy"), "");
        take_the_probes_away(server);
        wait_until("the metric", || {
            repeat(client, "GET key", 20);
            let mut scraper =
                Client::tcp(metrics.rsplit(':').next().unwrap().parse().unwrap()).unwrap();
            scraper.send_raw(b"GET /metrics HTTP/1.0\r\n\r\n");
            String::from_utf8_lossy(&scraper.rest()).contains("\nhotkeys_discrepancy 1")
        });
    });
    for output in [&admin.info("discrepancy"), &daemon.child.log(), &table] {
        assert!(output.contains("calls of get, and the probes"), "{output}");
    }
    assert!(table.contains("\nkey ") && !table.contains(" exact "), "{table}");
}
