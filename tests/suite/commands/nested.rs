//! Commands that run commands.

use hotkeys_tests::{Client, Results, Rig, encode};

use super::assert_keys;

const QUEUED: u64 = "+QUEUED\r\n".len() as u64;
const TOUCHES_TWO: &str =
    "redis.call('SET', 'ta', 'x') redis.call('GET', 'ta') return redis.call('INCR', 'tb')";
const USES_DECLARED: &str = "for i = 1, 1e5 do end return redis.call('INCR', KEYS[1])";

pub fn all(rig: &mut Rig) {
    transactions(rig);
    scripts(rig);
    in_proportion(rig);
    scripts_in_a_transaction(rig);
    if rig.server.launch.build.at_least(7, 0) {
        functions(rig);
    }
}

fn transactions(rig: &mut Rig) {
    rig.client.run("SET b hello");
    let ((set, get), results) = rig.track(|client| {
        client.run("MULTI");
        let queued = (client.run("SET a 1").bytes, client.run("GET b").bytes);
        client.run("PING");
        assert_eq!(client.run("EXEC").raw, b"*3\r\n+OK\r\n$5\r\nhello\r\n+PONG\r\n");
        queued
    });
    results.assert_net(&[("a", set + 5), ("b", get + 11)]);

    let (_, results) = rig.track(|client| {
        for ending in [&["DISCARD"][..], &["NOSUCH", "EXEC"]] {
            client.run("MULTI");
            client.run("SET a 2");
            ending.iter().for_each(|line| drop(client.attempt(line)));
        }
    });
    results.assert_net(&[]);

    rig.client.call(&["SET", "big", &"v".repeat(50_000)]);
    let (_, results) = rig.track(|client| {
        client.run("MULTI");
        client
            .pipeline((0..100).flat_map(|_| [encode(&["GET", "big"]), encode(&["SET", "a", "1"])]));
        client.run("EXEC");
    });
    let [get, set] = ["GET big", "SET a 1"].map(|line| rig.client.run(line).bytes + QUEUED);
    results.assert_net(&[("big", 100 * get), ("a", 100 * set)]);
}

/// Checks that the bytes and the time of `command`, which `traffic` runs, go to `keys` once.
#[track_caller]
fn assert_whole_cost(
    rig: &mut Rig,
    command: &str,
    keys: &[&str],
    traffic: impl FnOnce(&mut Client) -> u64,
) {
    let before = rig.client.command_micros(command);
    let (bytes, results) = rig.track(traffic);
    let micros = rig.client.command_micros(command) - before;
    let sum = |of: fn(&Results, &str) -> u64| keys.iter().map(|key| of(&results, key)).sum::<u64>();
    assert!(keys.iter().all(|key| results.net(key) > 0), "{:?}", results.by_net());
    assert_eq!([sum(Results::net), results.number("total-net-bytes")], [bytes; 2]);
    assert_eq!(results.number("all-commands-all-slots-us"), micros);
    assert!(sum(Results::cpu).abs_diff(micros) < keys.len() as u64, "each is rounded");
}

/// A script's cost follows its work, whatever it declares.
fn in_proportion(rig: &mut Rig) {
    let items = (0..50_000).map(|item| (item * 7919 % 50_021).to_string());
    rig.client.run("DEL worked");
    rig.client
        .call(&["RPUSH".into(), "worked".into()].into_iter().chain(items).collect::<Vec<String>>());
    let script = "redis.call('GET', KEYS[1]) redis.call('SORT', 'worked', 'LIMIT', 0, 1)";
    let (_, results) = rig.track(|client| client.call(&["EVAL", script, "2", "light", "unused"]));
    assert!(results.cpu("worked") > 10 * results.cpu("light"), "{:?}", results.by_cpu());
    assert_eq!(results.net("unused") + results.cpu("unused"), 0);
    assert_keys(rig, "EVAL return 2 untouched neither", &["untouched", "neither"]);
}

fn scripts(rig: &mut Rig) {
    let eval = |words: &'static [&'static str]| move |client: &mut Client| client.call(words).bytes;
    assert_whole_cost(
        rig,
        "eval",
        &["da"],
        eval(&["EVAL", USES_DECLARED, "2", "da", "db", "argument"]),
    );
    assert_whole_cost(rig, "eval", &["ta", "tb"], eval(&["EVAL", TOUCHES_TWO, "0"]));
    assert_whole_cost(
        rig,
        "eval",
        &["da"],
        eval(&["EVAL", "redis.call('LPUSH', KEYS[1], 1)", "1", "da"]),
    );
    assert_whole_cost(rig, "eval", &["da"], eval(&["EVAL", "redis.call('LPUSH', 'da', 1)", "0"]));
    assert_whole_cost(
        rig,
        "eval",
        &["42"],
        eval(&["EVAL", "redis.call('GET', 42) error('failed')", "0"]),
    );
    assert_whole_cost(rig, "eval", &["da"], eval(&["EVAL", "not lua", "1", "da"]));

    let sha = rig.client.call(&["SCRIPT", "LOAD", USES_DECLARED]).value.text();
    assert_whole_cost(rig, "evalsha", &["da"], |client| {
        client.run(&format!("EVALSHA {sha} 1 da")).bytes
    });
    assert_keys(rig, &format!("EVALSHA {} 1 da", "0".repeat(40)), &["da"]);
    rig.track(|client| client.call(&["EVAL", "return redis.call('PING')", "0"])).1.assert_net(&[]);
}

fn scripts_in_a_transaction(rig: &mut Rig) {
    let cases: [(&[&str], &[&str]); 2] = [
        (&["EVAL", USES_DECLARED, "1", "da"], &["da"]),
        (&["EVAL", TOUCHES_TWO, "0"], &["ta", "tb"]),
    ];
    for (script, keys) in cases {
        assert_whole_cost(rig, "eval", keys, |client| {
            client.run("MULTI");
            client.call(script).bytes + client.run("EXEC").raw.len() as u64 - "*1\r\n".len() as u64
        });
    }
}

fn functions(rig: &mut Rig) {
    let library = "#!lua name=sample
        redis.register_function('bump', function(keys, args) return redis.call('INCR', keys[1] or args[1]) end)";
    rig.client.call(&["FUNCTION", "LOAD", library]);
    assert_whole_cost(rig, "fcall", &["fa"], |client| client.run("FCALL bump 1 fa").bytes);
    assert_whole_cost(rig, "fcall", &["fb"], |client| client.run("FCALL bump 0 fb").bytes);
}
