//! What the daemon learns from a stripped copy, against the debug symbols of the original.

use std::{fs, process::Command};

use hotkeys_tests::{Build, Launch, Rig, Server, hotkeys, output_of, wait_until};

use crate::support::assert_refuses;

#[test]
fn learned_offsets_are_those_of_the_debug_symbols() {
    for (build, reply_field, reply_name) in [
        (Build::REDIS_6_2, "bufpos", "bufpos"),
        (Build::REDIS_8_2, "net_output_bytes_curr_cmd", "reply counter"),
        (Build::REDIS_8_6, "net_output_bytes_curr_cmd", "reply counter"),
        (Build::REDIS_8_10, "net_output_bytes_curr_cmd", "reply counter"),
    ] {
        let mut gdb = Command::new("gdb");
        for field in ["argc", "argv", "cmd", reply_field] {
            gdb.args(["-ex", &format!(r#"printf "%d\n", &((struct client *) 0)->{field}"#)]);
        }
        let offsets = output_of(gdb.args(["-batch", "-nx"]).arg(build.binary()));
        let [argc, argv, cmd, reply] = offsets.lines().collect::<Vec<_>>()[..] else {
            panic!("{offsets}")
        };

        let server = Server::start(build.stripped(), "");
        let findings = output_of(&mut hotkeys(&format!("doctor --pid {}", server.child.pid())));
        let expected =
            format!("argc at {argc}, argv at {argv}, cmd at {cmd}, {reply_name} at {reply}\n");
        assert!(findings.contains(&expected), "{findings}lacks {expected}");
    }
}

#[test]
fn a_build_whose_memory_contradicts_its_replies_is_refused() {
    // This copy's INFO puts a digit before its count of commands, so no word of its memory matches.
    let folder = tempfile::tempdir().unwrap();
    let mut binary = fs::read(Build::DEBIAN.binary()).unwrap();
    let format = b"total_commands_processed:%lld\r\n";
    let at = binary.windows(format.len()).position(|window| window == format).unwrap();
    binary[at..at + format.len()].copy_from_slice(b"total_commands_processed:7%ld\r\n");
    let path = folder.path().join("redis-server");
    fs::copy(Build::DEBIAN.binary(), &path).unwrap();
    fs::write(&path, binary).unwrap();

    let server = Launch { binary: path, ..Launch::of(Build::DEBIAN, "") }.start();
    assert_refuses(
        &mut hotkeys(&format!("report --pid {}", server.child.pid())),
        &["will not guess"],
    );
    assert_eq!(server.patched_bytes(), 0);
}

#[test]
fn a_server_that_does_not_count_its_zero_copy_replies_is_refused() {
    let server = Server::start(Build::VALKEY_9_1, "--commandlog-reply-larger-than -1");
    let mut report = hotkeys(&format!("report --pid {}", server.child.pid()));
    assert_refuses(&mut report, &["the size of a reply", "commandlog-reply-larger-than"]);
}

#[test]
fn a_server_that_stops_counting_them_later_ends_the_session_and_is_learned_again() {
    const STOP_LOGGING: &str = "CONFIG SET commandlog-reply-larger-than -1";
    const START: &str = "HOTKEYS START METRICS 1 NET";
    let Rig { admin, client, .. } = &mut Rig::start(Build::VALKEY_9_1);
    admin.run(START);
    client.run(STOP_LOGGING);
    wait_until("the refusal", || admin.info("observed_problem").contains("the size of a reply"));
    assert_eq!(admin.info("session_state"), "probe-failed");
    assert!(admin.attempt(START).value.error().contains("commandlog-reply-larger-than"));

    // This version counts its replies either way.
    let mut rig = Rig::start(Build::VALKEY_8_1);
    rig.client.run(&format!("SET k {}", "v".repeat(100_000)));
    rig.client.run(STOP_LOGGING);
    rig.daemon.await_log("learning the server again");
    wait_until("it to be learned", || rig.daemon.child.log().matches("observing ").count() == 2);
    let (bytes, results) = rig.track(|client| client.run("GET k").bytes);
    results.assert_net(&[("k", bytes)]);
}

#[test]
fn the_timer_is_told_from_the_slow_logs_sum_of_times() {
    let mut rig = Rig::around(Server::start(Build::REDIS_8_10, "--slowlog-log-slower-than 0"), "");
    // From here on only the timer moves.
    rig.client.run("CONFIG SET slowlog-log-slower-than -1");
    let script = ["EVAL", "for _ = 1, 1e6 do end", "1", "k"];
    let (_, results) = rig.track(|client| client.call(&script));
    assert_eq!(results.cpu("k"), rig.client.command_micros("eval"));
}

#[test]
fn a_server_whose_buffer_limit_drops_the_control_connection_is_refused_with_the_cure() {
    let server = Server::start(Build::DEBIAN, "--client-output-buffer-limit normal 64kb 0 0");
    let mut report = hotkeys(&format!("report --pid {}", server.child.pid()));
    assert_refuses(&mut report, &["dropped our connection", "client-output-buffer-limit"]);
}

#[test]
fn a_server_that_is_out_of_memory_can_still_be_learned() {
    for build in [Build::REDIS_6_2, Build::DEBIAN, Build::VALKEY_9_1] {
        let mut rig = Rig::around(Server::start(build, "--maxmemory 1"), "");
        let (bytes, results) = rig.track(|client| {
            assert!(client.attempt("SET refused v").value.error().starts_with("OOM"));
            client.run("GET k").bytes
        });
        results.assert_net(&[("k", bytes)]);
    }
}

#[test]
fn a_string_that_begins_a_page_is_read_though_the_page_before_is_absent() {
    // This build aligns large strings to pages. The setting makes it hand back freed pages at once.
    let setting = "JE_MALLOC_CONF=tcache:false,dirty_decay_ms:0,muzzy_decay_ms:0";
    let wrapper = ["env", setting].map(String::from).into();
    let mut rig = Rig::around(Launch { wrapper, ..Launch::of(Build::REDIS_8_2, "") }.start(), "");
    let set = format!("SET k {}", "v".repeat(40_000));
    let (bytes, results) = rig.track(|client| client.run(&set).bytes);
    results.assert_net(&[("k", bytes)]);
}
