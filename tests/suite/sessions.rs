//! START, STOP, RESET and GET, and each of START's options but SLOTS and SAMPLE.

use std::{
    thread,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use hotkeys_tests::{Build, Results, Rig, Value, wait_until};

use crate::support::repeat;

#[test]
fn each_metric_is_reported_when_asked_for_and_only_then() {
    let Rig { admin, client, .. } = &mut Rig::start(Build::DEBIAN);
    for (metrics, has_cpu, has_net) in
        [("1 CPU", true, false), ("1 NET", false, true), ("2 net cpu", true, true)]
    {
        admin.run(&format!("HOTKEYS START METRICS {metrics}"));
        let bytes = repeat(client, "SET key value", 100);
        admin.run("HOTKEYS STOP");

        let results = Results::get(admin);
        for field in ["by-cpu-time-us", "total-cpu-time-user-ms", "total-cpu-time-sys-ms"] {
            assert_eq!(results.0.get(field).is_some(), has_cpu, "{field}");
        }
        for field in ["by-net-bytes", "total-net-bytes"] {
            assert_eq!(results.0.get(field).is_some(), has_net, "{field}");
        }
        assert!(!has_cpu || results.cpu("key") > 0);
        assert!(!has_net || results.net("key") == bytes);
        assert_eq!(results.number("net-bytes-all-commands-all-slots"), bytes);
        assert!(results.number("all-commands-all-slots-us") > 0);
    }
}

#[test]
fn count_limits_the_ranking_to_the_heaviest() {
    let Rig { admin, client, .. } = &mut Rig::start(Build::DEBIAN);
    for (option, count) in [("", 10), (" COUNT 1", 1), (" COUNT 64", 64)] {
        admin.run(&format!("HOTKEYS START METRICS 1 NET{option}"));
        for size in 1..=80 {
            client.run(&format!("SET key:{size:02} {}", "v".repeat(size)));
        }
        admin.run("HOTKEYS STOP");
        let listed: Vec<String> =
            Results::get(admin).by_net().into_iter().map(|(key, _)| key).collect();
        let heaviest: Vec<String> =
            (1..=80).rev().take(count).map(|size| format!("key:{size:02}")).collect();
        assert_eq!(listed, heaviest);
    }
}

#[test]
fn duration_stops_the_session_and_removes_the_probes() {
    let Rig { admin, client, server, .. } = &mut Rig::start(Build::DEBIAN);
    admin.run("HOTKEYS START METRICS 1 NET DURATION 2");
    let bytes = client.run("GET early").bytes;
    assert!(server.patched_bytes() > 0);
    // Watched from outside, so that no command of ours is what ends it.
    wait_until("the probes to go", || server.patched_bytes() == 0);
    client.run("GET late");

    let results = Results::get(admin);
    results.assert_net(&[("early", bytes)]);
    assert_eq!(results.number("tracking-active"), 0);
    assert!(results.number("collection-duration-ms") >= 2000);
    assert_eq!(admin.run("HOTKEYS STOP").value, Value::Nil);
    assert_eq!(admin.info("session_state"), "expired");
}

#[test]
fn a_session_runs_from_start_to_stop_and_lasts_until_reset() {
    let Rig { admin, client, .. } = &mut Rig::start(Build::DEBIAN);
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
    assert_eq!(admin.run("HOTKEYS GET").value, Value::Nil);
    client.run("GET before");

    let before = now();
    admin.run("HOTKEYS START METRICS 2 CPU NET DURATION 0");
    let mut bytes = 0;
    for _ in 0..200 {
        bytes += client.run("INCR during").bytes;
        Results::get(admin).assert_net(&[("during", bytes)]);
    }
    assert!(
        admin.attempt("HOTKEYS START METRICS 1 CPU").value.error().contains("already in progress")
    );
    assert!(admin.attempt("HOTKEYS RESET").value.error().contains("stop tracking first"));
    admin.run("HOTKEYS STOP");
    let stopped = Results::get(admin);
    assert!((before..=now()).contains(&stopped.number("collection-start-time-unix-ms")));

    repeat(client, "GET after", 50_000);
    assert_eq!(Results::get(admin), stopped, "a stopped session is frozen");
    assert!(admin.attempt("HOTKEYS START METRICS 9").value.error().contains("METRICS"));
    assert_eq!(Results::get(admin), stopped, "a failed START loses nothing");
    admin.run("HOTKEYS RESET");
    assert_eq!(admin.run("HOTKEYS GET").value, Value::Nil);
}

#[test]
fn the_totals_of_cpu_time_are_the_servers_own() {
    let mut rig = Rig::start(Build::DEBIAN);
    let before = rig.server.child.cpu_time();
    let (_, results) = rig.track(|client| {
        client.call(&["EVAL", "for i = 1, 3e7 do end", "0"]);
    });
    let used = (rig.server.child.cpu_time() - before).as_millis() as u64;
    let reported =
        results.number("total-cpu-time-user-ms") + results.number("total-cpu-time-sys-ms");
    // The kernel gives each of the two in ticks of 10 ms.
    assert!(used > 50 && reported.abs_diff(used) <= 30 + used / 10, "{reported} against {used}");
}

#[test]
fn probes_are_attached_only_while_tracking() {
    let Rig { admin, daemon, server, .. } = &mut Rig::start(Build::DEBIAN);
    let socket_hooks =
        || daemon.child.descriptors().iter().filter(|fd| fd.contains("link_type")).count();
    assert_eq!((server.patched_bytes(), socket_hooks()), (0, 0));
    admin.run("HOTKEYS START METRICS 1 CPU");
    assert!(server.patched_bytes() > 0);
    assert_eq!(socket_hooks(), if admin.info("wire_hook") == "syscalls" { 1 } else { 2 });
    admin.run("HOTKEYS STOP");
    assert_eq!((server.patched_bytes(), socket_hooks()), (0, 0));
}

#[test]
fn the_control_connection_changes_nothing_and_shows_nowhere() {
    let mut rig = Rig::start(Build::DEBIAN);
    let (_, results) = rig.track(|_| thread::sleep(Duration::from_millis(600)));
    results.assert_net(&[]);
    assert_eq!(results.number("all-commands-all-slots-us"), 0);
    for field in ["keyless_bytes", "wire_bytes_in", "wire_bytes_out"] {
        assert_eq!(rig.admin.number(field), 0, "{field}");
    }

    let stats = rig.client.run("INFO commandstats").value.text();
    let used =
        stats.lines().filter_map(|line| line.strip_prefix("cmdstat_")?.split([':', '|']).next());
    let harmless =
        ["client", "command", "echo", "exec", "hello", "info", "multi", "ping", "select"];
    assert_eq!(used.filter(|command| !harmless.contains(command)).collect::<Vec<_>>(), [""; 0]);
    for field in ["rdb_changes_since_last_save", "keyspace_misses", "total_error_replies"] {
        assert_eq!(rig.client.number(field), 0, "{field}");
    }
}
