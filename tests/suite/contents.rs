//! What a command is about, who sent it, and which of its bytes are each key's own.

use std::time::{Duration, Instant};

use hotkeys_tests::{Build, Client, Rig, Server, encode, fixtures, hotkeys, load::Background};
use serde_json::{Value, json};

use crate::{
    report::interrupted,
    support::{assert_within, await_blocked, repeat, write_file},
};

const ACL: &str = "+ping +echo +info +command +client|info +select +multi +exec";

macro_rules! on_builds {
    ($($name:ident: $build:expr,)*) => {$(
        #[test]
        fn $name() {
            let rig = &mut Rig::start($build);
            for check in [callers, scripts, patterns, channels, own_bytes, serving_keys] {
                rig.client.run("FLUSHALL");
                check(rig);
            }
        }
    )*};
}

on_builds! {
    redis_5_0: Build::REDIS_5_0,
    redis_6_0: Build::REDIS_6_0,
    debian: Build::DEBIAN,
    redis_8_6: Build::REDIS_8_6,
    redis_8_10: Build::REDIS_8_10,
    valkey_8_1: Build::VALKEY_8_1,
    valkey_9_1: Build::VALKEY_9_1,
}

/// The report of a watch beside a session, which keeps it from sampling.
fn watched<T>(rig: &mut Rig, traffic: impl FnOnce(&mut Client) -> T) -> (T, Value) {
    rig.admin.run("HOTKEYS START METRICS 2 CPU NET");
    rig.admin.run("HOTKEYS WATCH START");
    let outcome = traffic(&mut rig.client);
    let report: Value =
        serde_json::from_slice(rig.admin.run("HOTKEYS WATCH GET").value.bytes()).unwrap();
    assert_eq!(report["nodes"][0]["discrepancy"], Value::Null);
    assert_eq!(report["nodes"][0]["inexact_commands"], 0);
    assert!(!report.to_string().contains("secret"), "{report}");
    rig.admin.run("HOTKEYS WATCH STOP");
    rig.admin.run("HOTKEYS STOP");
    (outcome, report)
}

#[track_caller]
fn row<'a>(list: &'a Value, name: &str) -> &'a Value {
    let found = list.as_array().unwrap().iter().find(|row| row["name"] == name);
    found.unwrap_or_else(|| panic!("no {name} in {list}"))
}

fn bulk(len: usize) -> u64 {
    (len.to_string().len() + len + 5) as u64
}

fn at_least(rig: &Rig, major: u32, minor: u32) -> bool {
    rig.server.launch.build.at_least(major, minor)
}

fn callers(rig: &mut Rig) {
    let (has_users, has_libraries) = (at_least(rig, 6, 0), at_least(rig, 7, 2));
    let mut client = rig.server.client();
    client.run("CLIENT SETNAME early");
    if has_libraries {
        client.run("CLIENT SETINFO LIB-NAME redis-py");
    }
    if has_users {
        client.run("ACL SETUSER alice on >secret ~* +@all");
    }
    let long = "n".repeat(200);
    let ((), report) = watched(rig, |_| {
        repeat(&mut client, "GET k", 3);
        client.run(&format!("CLIENT SETNAME {long}"));
        repeat(&mut client, "GET k", 5);
        if has_users {
            client.run("AUTH alice secret");
        }
        client.run("CLIENT SETNAME late");
        repeat(&mut client, "GET k", 7);
    });
    for (name, user, calls) in [("early", "default", 3), (&long, "", 5), ("late", "alice", 7)] {
        assert_eq!(row(&row(&report["keys"], "k")["clients"], name)["calls"], calls);
        let client = row(&report["clients"], name);
        assert_eq!(client["library"], json!(has_libraries.then_some("redis-py")));
        assert!(user.is_empty() || client["user"] == json!(has_users.then_some(user)), "{client}");
    }
}

fn scripts(rig: &mut Rig) {
    let short = "return redis.call('get', KEYS[3]) -- secret";
    let long = format!("return 1 -- {}", "secret".repeat(20_000));
    let shas = [short, &long].map(|body| rig.client.call(&["SCRIPT", "LOAD", body]).value.text());
    let has_functions = at_least(rig, 7, 0);
    if has_functions {
        let library = "#!lua name=l\nredis.register_function('tidy', function() return 1 end)";
        rig.client.call(&["FUNCTION", "LOAD", library]);
    }
    let (bytes, report) = watched(rig, |client| {
        client.call(&["EVAL", &long, "0"]);
        client.call(&["EVALSHA", "return 'secret'", "0"]);
        if has_functions {
            client.run("FCALL tidy 0");
        }
        client.call(&["EVAL", short, "5", "a", "b", "c", "d", "e"]).bytes
            + client.run(&format!("EVALSHA {} 5 a b c d e", shas[0].to_uppercase())).bytes
    });
    let script = row(&report["scripts"], &shas[0]);
    assert_eq!(json!([script["calls"], script["bytes"]]), json!([2, bytes]));
    assert_eq!(row(&report["keys"], "c")["bytes"], bytes);
    assert_eq!(row(&report["scripts"], &shas[1])["calls"], 1);
    assert!(!has_functions || row(&report["scripts"], "tidy")["calls"] == 1);
}

fn patterns(rig: &mut Rig) {
    let body = "return redis.call('keys', ARGV[1])";
    let sha = rig.client.call(&["SCRIPT", "LOAD", body]).value.text();
    let ((), report) = watched(rig, |client| {
        repeat(client, "KEYS cart:*", 2);
        client.run("SCAN 0 COUNT 5 match user:*");
        client.run("SCAN 0");
        client.call(&["EVAL", body, "0", "job:*"]);
    });
    let calls =
        |list: &str, name, pattern| &row(&row(&report[list], name)["patterns"], pattern)["calls"];
    assert_eq!(calls("commands", "keys", "cart:*"), 2);
    assert_eq!(calls("commands", "scan", "user:*"), 1);
    assert_eq!(calls("scripts", &sha, "job:*"), 1);
}

fn channels(rig: &mut Rig) {
    let kinds = if at_least(rig, 7, 0) { &["", "S"][..] } else { &[""] };
    for kind in kinds {
        let mut subscribers: Vec<Client> = (0..12).map(|_| rig.server.client()).collect();
        subscribers.iter_mut().for_each(|it| drop(it.run(&format!("{kind}SUBSCRIBE room"))));
        let line = format!("{kind}PUBLISH room {}", "secret".repeat(50));
        let (published, report) = watched(rig, |client| repeat(client, &line, 3));
        let heard: u64 =
            subscribers.iter_mut().flat_map(|it| [(); 3].map(|()| it.receive().bytes)).sum();
        let room = row(&report["channels"], "room");
        assert_eq!(json!([room["calls"], room["bytes"]]), json!([3, published + heard]));
    }
}

fn own_bytes(rig: &mut Rig) {
    // Some outgrow the reply buffer, and some are sent without a copy.
    let lens = [7, 200_000, 0, 9000, 9000, 30_000, 70_000, 12];
    let keys: Vec<String> = (0..lens.len()).map(|number| format!("k{number}")).collect();
    let check = |rig: &mut Rig, request: &[u8], times: u64| {
        let (bytes, results) = rig.track(|client| {
            client.pipeline((0..times).map(|_| request.to_vec())).iter().sum::<u64>()
        });
        for (key, len) in keys.iter().zip(lens) {
            let beyond = results.net(key).wrapping_sub(times * (bulk(2) + bulk(len)));
            assert!(beyond <= times * 4, "{key} in {:?}", results.by_net());
        }
        assert_eq!(results.by_net().iter().map(|(_, bytes)| bytes).sum::<u64>(), bytes);
    };
    let pairs = keys.iter().zip(lens).flat_map(|(key, len)| [key.clone(), "v".repeat(len)]);
    check(rig, &encode(&["MSET".into()].into_iter().chain(pairs).collect::<Vec<_>>()), 1);
    let mget = encode(&[&["MGET".into(), "missing".into()], &keys[..]].concat());
    check(rig, &mget, 1);
    check(rig, &mget, 3);
}

#[test]
fn the_fill_of_the_reply_buffer_is_told_from_its_high_water_mark() {
    // The two agree just after a reset of the mark, which one attach may not meet.
    for _ in 0..4 {
        let server = Server::start(Build::REDIS_8_2, "--hz 500");
        server.client().run("DEBUG REPLYBUFFER PEAK-RESET-TIME 20");
        own_bytes(&mut Rig::around(server, ""));
    }
}

fn serving_keys(rig: &mut Rig) {
    let job = "v".repeat(5000);
    let mut cases = vec![
        ("BRPOP a q b 0", format!("LPUSH q {job}")),
        ("BZPOPMIN a q b 0", format!("ZADD q 1 {job}")),
        ("XREAD BLOCK 0 STREAMS a q b 0 0 0", format!("XADD q * f {job}")),
    ];
    if at_least(rig, 7, 0) {
        cases.push(("BLMPOP 0 3 a q b LEFT", format!("LPUSH q {job}")));
    }
    for ((read, write), waits) in cases.iter().flat_map(|case| [(case, false), (case, true)]) {
        rig.client.run("DEL q");
        let mut reader = rig.server.client();
        let (written, results) = rig.track(|client| {
            if waits {
                reader.send([read]);
                await_blocked(client, 1);
            }
            let written = client.run(write).bytes;
            if !waits {
                reader.send([read]);
            }
            reader.receive();
            written
        });
        let shares = [results.net("a"), results.net("b"), results.net("q") - written];
        let expected = [0, 0, reader.received].map(|reply| reply + reader.sent / 3);
        let is_near = shares.iter().zip(expected).all(|(share, it)| share.abs_diff(it) <= 1);
        assert!(is_near, "{read}, waiting {waits}: {shares:?} for {expected:?}");
    }
}

#[test]
fn the_documented_acl_is_enough_and_leaves_no_trace() {
    for build in [Build::REDIS_6_2, Build::VALKEY_9_1] {
        let server = Server::start(build, "");
        server.client().run(&format!("ACL SETUSER hotkeys on >word {ACL}"));
        let file = write_file(&server, "password", "word");
        let flags = format!("--server-user hotkeys --server-password-file {file}");
        let rig = &mut Rig::around(server, &flags);
        rig.admin.run("AUTH word");
        callers(rig);
        assert!(rig.client.run("ACL LOG").value.list().is_empty());
        assert_eq!(rig.client.number("total_error_replies"), 0);
    }
}

#[test]
fn slow_scans_on_a_busy_server_have_their_pattern_script_and_client() {
    let body = "return #redis.call('keys', 'job:*')";
    for build in [Build::DEBIAN, Build::VALKEY_9_1] {
        let server = Server::start(build, "");
        let mut cron = server.client();
        cron.run("CLIENT SETNAME cron");
        cron.run("DEBUG POPULATE 100000");
        let sha = cron.call(&["SCRIPT", "LOAD", body]).value.text();
        let _load = Background::misses(server.port, "innocent");
        let mut report = hotkeys(&format!("report --json --pid {}", server.child.pid()));
        let printed = interrupted(&mut report, || {
            let began = Instant::now();
            while began.elapsed() < Duration::from_millis(1500) {
                cron.run("KEYS cart:*");
                cron.call(&["EVAL", body, "0"]);
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        let report: Value = serde_json::from_str(&printed).unwrap();
        let cpu = |row: &Value| row["cpu_us"].as_u64().unwrap();
        let script = row(&report["scripts"], &sha);
        let in_scripts = cron.command_micros("eval");
        // The server counts the script's scans under both commands.
        let in_all = cron.command_micros("keys");
        let keys = row(&row(&report["commands"], "keys")["patterns"], "cart:*");
        assert_within(25, cpu(script), in_scripts);
        assert_within(25, cpu(row(&script["patterns"], "job:*")), in_scripts);
        assert_within(25, cpu(keys), in_all - in_scripts);
        assert_within(25, cpu(row(&report["clients"], "cron")), in_all);
    }
}

/// Runs `once` for some `seconds` under `hotkeys report`, beside a load that makes it sample.
fn reported_while_busy(server: &Server, seconds: u64, mut once: impl FnMut()) -> Value {
    let _load = Background::misses(server.port, "innocent");
    let mut report = hotkeys(&format!("report --json --pid {}", server.child.pid()));
    let printed = interrupted(&mut report, || {
        let began = Instant::now();
        while began.elapsed() < Duration::from_secs(seconds) {
            once();
        }
    });
    let report: Value = serde_json::from_str(&printed).unwrap();
    assert!(report["nodes"][0]["sample_ratio"].as_f64().unwrap() > 2.0);
    report
}

#[test]
fn a_channel_on_a_busy_server_has_its_time_and_the_bytes_fanned_out() {
    for build in [Build::DEBIAN, Build::VALKEY_9_1] {
        let server = Server::start(build, "");
        let mut subscribers: Vec<Client> = (0..500).map(|_| server.client()).collect();
        subscribers.iter_mut().for_each(|it| drop(it.run("SUBSCRIBE room")));
        let (mut publisher, mut bytes) = (server.client(), 0);
        let line = format!("PUBLISH room {}", "v".repeat(200));
        // Windows and looks meet only a few of these a second, and what follows the last is unsampled.
        let report = reported_while_busy(&server, 4, || {
            bytes += publisher.run(&line).bytes;
            bytes += subscribers.iter_mut().map(|it| it.receive().bytes).sum::<u64>();
        });
        let room = row(&report["channels"], "room");
        assert_within(25, room["cpu_us"].as_u64().unwrap(), publisher.command_micros("publish"));
        assert_within(25, room["bytes"].as_u64().unwrap(), bytes);
    }
}

#[test]
fn a_large_value_among_small_ones_has_its_own_bytes_on_a_busy_server() {
    const LARGE: usize = 200_000;
    for build in [Build::DEBIAN, Build::VALKEY_9_1] {
        let server = Server::start(build, "");
        let (mut client, mut calls) = (server.client(), 0);
        let keys: Vec<String> = (0..20).map(|number| format!("k{number}")).collect();
        keys.iter().for_each(|key| drop(client.call(&["SET", key, "small"])));
        client.call(&["SET", "k7", &"v".repeat(LARGE)]);
        let report = reported_while_busy(&server, 2, || {
            client.run(&format!("MGET {}", keys.join(" ")));
            calls += 1;
        });
        assert_within(
            25,
            row(&report["keys"], "k7")["bytes"].as_u64().unwrap(),
            calls * bulk(LARGE),
        );
    }
}

#[test]
fn a_vector_search_is_answered_from_a_thread() {
    let rig = &mut Rig::start(Build::REDIS_8_6);
    rig.client.run("VADD v VALUES 3 1 1 1 one");
    let (bytes, report) = watched(rig, |client| {
        let searches = (0..100).map(|_| client.run("VSIM v VALUES 3 1 1 1").bytes).sum::<u64>();
        [searches, client.run(&format!("SET other {}", "v".repeat(1000))).bytes]
    });
    for (key, calls, bytes) in [("v", 100, bytes[0]), ("other", 1, bytes[1])] {
        let key = row(&report["keys"], key);
        assert_eq!(json!([key["calls"], key["bytes"]]), json!([calls, bytes]));
    }
}

#[test]
fn a_large_graph_query_is_answered_from_a_thread() {
    let module = format!("--loadmodule {}", fixtures().join("falkordb.so").display());
    let rig = &mut Rig::around(Server::start(Build::REDIS_8_2, &module), "");
    let query = ["GRAPH.QUERY", "g", "UNWIND range(1, 50000) AS x RETURN x"];
    let (bytes, report) = watched(rig, |client| {
        // Also behind a reply that is yet to be sent.
        let behind = client.pipeline([encode(&["GET", "k"]), encode(&query)])[1];
        behind + client.call(&query).bytes
    });
    assert!(bytes > 1_000_000);
    let graph = row(&report["keys"], "g");
    assert_eq!(json!([graph["calls"], graph["bytes"]]), json!([2, bytes]));
}
