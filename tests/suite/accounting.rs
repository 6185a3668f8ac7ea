//! The numbers themselves, and the counters of what they leave out.

use hotkeys_tests::{Build, Rig, Server, encode, fixtures};
use rustix::process::Signal;

use crate::support::{assert_within, repeat};

#[test]
fn cpu_matches_commandstats_and_a_rare_costly_key_outranks_a_frequent_cheap_one() {
    let mut rig = Rig::start(Build::DEBIAN);
    rig.client.run("SET cheap value");
    rig.client.pipeline(
        (0..50_000).map(|item| encode(&["RPUSH", "costly", &format!("{}", item * 7919 % 50_021)])),
    );
    let (_, results) = rig.track(|client| {
        repeat(client, "GET cheap", 100_000);
        while client.command_micros("sort") < 2 * client.command_micros("get") {
            client.run("SORT costly LIMIT 0 1");
        }
    });
    assert_within(10, results.cpu("cheap"), rig.client.command_micros("get"));
    assert_within(10, results.cpu("costly"), rig.client.command_micros("sort"));
    assert_eq!(results.by_cpu()[0].0, "costly");
    assert_eq!(results.by_net()[0].0, "cheap");
}

#[test]
fn cpu_survives_a_reset_of_the_statistics_and_calls_from_scripts() {
    let mut rig = Rig::start(Build::DEBIAN);
    rig.client.run("SETBIT bits 8000000 1");
    rig.client.run("SETBIT script 8000000 1");
    let (expected, results) = rig.track(|client| {
        repeat(client, "BITCOUNT bits", 50);
        let mut expected = client.command_micros("bitcount");
        client.run("CONFIG RESETSTAT");
        repeat(client, "BITCOUNT bits", 5);
        expected += client.command_micros("bitcount");

        let script = "for i = 1, 500 do redis.call('BITCOUNT', KEYS[1]) end";
        client.call(&["EVAL", script, "1", "script"]);
        client.run("BITCOUNT other");
        expected
    });
    assert_eq!(results.cpu("bits"), expected);
    assert!(
        2 * results.cpu("other") < results.cpu("script"),
        "the script's BITCOUNT is the script's"
    );
}

#[test]
fn names_are_binary_safe_and_longer_ones_are_visibly_cut_and_counted() {
    let mut rig = Rig::start(Build::DEBIAN);
    let every_byte: Vec<u8> = (0..=255).collect();
    let whole = [
        b"".to_vec(),
        b"a\0b".to_vec(),
        b"a\0c".to_vec(),
        every_byte,
        vec![b'x'; 1023],
        vec![b'x'; 1024],
    ];
    let (mut expected, results) = rig.track(|client| {
        let mut expected: Vec<_> =
            whole.iter().map(|key| (key.clone(), client.call(&[b"GET", &key[..]]).bytes)).collect();
        for len in [1025, 100_000] {
            let shown = format!("{}...({len} bytes)", "x".repeat(1024));
            expected.push((shown.into_bytes(), client.call(&["GET", &"x".repeat(len)]).bytes));
        }
        expected
    });
    let listed = results.0["by-net-bytes"].pairs();
    let mut listed: Vec<_> =
        listed.map(|(key, bytes)| (key.bytes().to_vec(), bytes.integer())).collect();
    listed.sort();
    expected.sort();
    assert_eq!(listed, expected);
    assert_eq!(rig.admin.number("cut_keys"), 2);
}

#[test]
fn info_shows_the_wire_beside_what_keys_explain() {
    let mut rig = Rig::start(Build::DEBIAN);
    let ((keyed, keyless), _) = rig.track(|client| {
        let keyed = repeat(client, "SET key value", 1000);
        let keyless = repeat(client, "PING", 100);
        client.attempt("NO-SUCH-COMMAND key");
        (keyed, keyless)
    });
    let Rig { admin, client, .. } = &mut rig;
    assert_eq!(admin.number("charged_bytes_in") + admin.number("charged_bytes_out"), keyed);
    assert_eq!(admin.number("keyless_bytes"), keyless);
    assert_eq!(admin.number("wire_bytes_in"), client.sent);
    // The hook runs once the bytes are on their way, so STOP may have beaten it to the last reply.
    assert!((client.received - 100..=client.received).contains(&admin.number("wire_bytes_out")));
}

#[test]
fn a_key_that_turns_hot_after_millions_of_cold_ones_is_right() {
    let mut rig = Rig::start(Build::DEBIAN);
    let mut watcher = rig.daemon.client();
    let ((cold, hot), results) = rig.track(|client| {
        let batch = |first: usize| {
            let keys = (first..first + 100).map(|number| format!("cold:{number}"));
            encode(&std::iter::once("MGET".to_owned()).chain(keys).collect::<Vec<_>>())
        };
        let step = |first: usize| {
            // This empties the ring, so nothing is lost however little time the daemon gets.
            watcher.run("HOTKEYS GET");
            client.pipeline((first..first + 200_000).step_by(100).map(batch))
        };
        let cold: u64 = (0..2_000_000).step_by(200_000).flat_map(step).sum();
        (cold, repeat(client, "GET late", 1000))
    });
    assert_eq!(results.by_net()[0], ("late".into(), hot));
    assert_eq!(results.number("total-net-bytes"), cold + hot);
    assert_eq!(rig.admin.number("evicted_keys") + rig.admin.number("tracked_keys"), 2_000_001);
    assert!((1..=cold / 5000).contains(&rig.admin.number("error_bound_bytes")));
}

#[test]
fn what_a_stalled_daemon_loses_is_counted_to_the_byte() {
    let Rig { admin, client, daemon, .. } = &mut Rig::start(Build::DEBIAN);
    let key = "k".repeat(1000);
    let (bytes, results) = admin.track("", || {
        daemon.child.signal(Signal::STOP);
        let bytes = repeat(client, &format!("GET {key}"), 12_000);
        daemon.child.signal(Signal::CONT);
        bytes
    });
    assert!(admin.number("lost_commands") > 0);
    assert_eq!(results.net(&key) + admin.number("lost_bytes"), bytes);
    assert!(daemon.child.log().contains("counts them as lost"));
}

#[test]
fn a_call_that_never_returns_is_counted_as_lost_and_the_probe_says_so() {
    for flags in ["", "--no-uretprobe"] {
        let options = format!("--loadmodule {}", fixtures().join("module.so").display());
        let Rig { admin, client, daemon, .. } =
            &mut Rig::around(Server::start(Build::REDIS_6_2, &options), flags);
        let (bytes, results) = admin.track("", || {
            client.run("sample.abandon");
            daemon.await_log("the end of a command was missed");
            client.run("GET after").bytes
        });
        results.assert_net(&[("after", bytes)]);
        assert_eq!(admin.number("lost_commands"), 1);
    }
}

#[test]
fn keys_and_arguments_past_the_limits_are_accounted_for() {
    let mut rig = Rig::start(Build::DEBIAN);
    let wide = |command: &'static str, count: usize| [vec![command], vec!["key"; count]].concat();

    let (bytes, results) = rig.track(|client| client.call(&wide("MGET", 10_000)).bytes);
    let unattributed = rig.admin.number("unattributed_bytes");
    assert_within(1, unattributed, bytes * (10_000 - 8192) / 10_000);
    assert_eq!(
        (results.net("key") + unattributed, results.number("total-net-bytes")),
        (bytes, bytes)
    );

    let (bytes, results) = rig.track(|client| client.call(&wide("SADD", 140_000)).bytes);
    assert!(results.net("key") < bytes);
    assert_eq!(rig.admin.number("inexact_commands"), 1);
}
