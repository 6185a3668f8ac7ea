//! Commands that neither nest nor wait.

use hotkeys_tests::{Build, Client, Rig, Server, encode};

use super::{assert_keys, protocols};
use crate::support::{assert_within, repeat};

pub fn all(rig: &mut Rig) {
    contract_rows(rig);
    large_and_pipelined(rig);
    many_keys(rig);
    movable_keys(rig);
    rewritten_and_deferred(rig);
    nothing_to_charge(rig);
    databases_merge(rig);
}

/// The sizes that the contract spells out.
pub fn contract_rows(rig: &mut Rig) {
    let set = format!("SET k {}", "v".repeat(100));
    let rows = [
        (set.as_str(), "k", 133),
        ("GET k", "k", 128),
        ("GET no", "no", 26),
        ("LPUSH k x", "k", 97),
        ("SETEX e 100 v", "e", 43),
    ];
    for (line, key, bytes) in rows {
        rig.track(|client| client.attempt(line)).1.assert_net(&[(key, bytes)]);
    }
    rig.track(|client| client.exchange(b"get k\r\n")).1.assert_net(&[("k", 115)]);

    let keys: Vec<String> = (0..100).map(|number| format!("m{number}")).collect();
    let before = rig.client.command_micros("mget");
    let (_, results) = rig.track(|client| repeat(client, &format!("MGET {}", keys.join(" ")), 200));
    assert_eq!(results.number("total-net-bytes"), 282_400);
    // Each has its name, a nil, and a hundredth of the 22 bytes that are nobody's.
    let own = |key: &str| 200 * (key.len() as u64 + 6 + 5) + 44;
    assert!(results.by_net().iter().all(|(key, bytes)| *bytes == own(key)), "{results:?}");
    assert_eq!(results.by_cpu().len(), 64);
    assert_eq!(
        results.number("all-commands-all-slots-us"),
        rig.client.command_micros("mget") - before
    );
}

fn large_and_pipelined(rig: &mut Rig) {
    let mut random = fastrand::Rng::with_seed(1);
    let (bytes, results) = rig.track(|client| {
        let mut bytes = [0; 3];
        bytes[0] += client.call(&["SET", "huge", &"v".repeat(5_000_000)]).bytes;
        bytes[0] += repeat(client, "GET huge", 3);
        // Replies of all sizes pile up behind each other, in the buffer and in the list after it.
        bytes[1] += client.call(&["SET", "part", &"v".repeat(70_000)]).bytes;
        let mixed = (0..600).map(|index| match index % 3 {
            0 => encode(&["GETRANGE", "part", "0", &random.u32(..40_000).to_string()]),
            1 => encode(&["GET", "part"]),
            _ => encode(&["INCR", "small"]),
        });
        for (index, size) in client.pipeline(mixed).into_iter().enumerate() {
            bytes[if index % 3 == 2 { 2 } else { 1 }] += size;
        }
        bytes
    });
    results.assert_net(&[("huge", bytes[0]), ("part", bytes[1]), ("small", bytes[2])]);
}

fn many_keys(rig: &mut Rig) {
    // Long names, so that they take several records; 50 of them, so that GET can list them all.
    let names: Vec<String> = (0..50).map(|number| format!("{number:0>200}")).collect();
    let pairs = names.iter().cycle().take(2000).flat_map(|name| [name.as_str(), "v"]);
    let mset: Vec<&str> = std::iter::once("MSET").chain(pairs).collect();
    let (bytes, results) = rig.track(|client| client.call(&mset).bytes);
    assert_eq!(results.by_net().iter().map(|(_, bytes)| bytes).sum::<u64>(), bytes);
    names.iter().for_each(|name| assert_within(1, results.net(name), bytes / 50));

    let members = (0..60_000).map(|number| number.to_string());
    let sadd: Vec<String> = ["SADD".into(), "members".into()].into_iter().chain(members).collect();
    let (bytes, results) =
        rig.track(|client| client.call(&sadd).bytes + client.run("SMEMBERS members").bytes);
    results.assert_net(&[("members", bytes)]);
}

fn movable_keys(rig: &mut Rig) {
    rig.client.run("GEOADD geo 1 1 here");
    assert_keys(rig, "ZUNIONSTORE sum 2 za zb WEIGHTS 1 2", &["sum", "za", "zb"]);
    assert_keys(rig, "XREAD COUNT 1 streams sa sb 0 0", &["sa", "sb"]);
    assert_keys(rig, "XREADGROUP GROUP streams streams STREAMS sa >", &["sa"]);
    assert_keys(rig, "SORT list LIMIT 0 1 GET # Store sorted", &["list", "sorted"]);
    assert_keys(rig, "GEORADIUS geo 1 1 5 km STORE near", &["geo", "near"]);
    assert_keys(rig, "SORT store LIMIT 0 1", &["store"]);
    assert_keys(rig, "GEORADIUSBYMEMBER geo store 5 km STOREDIST far", &["geo", "far"]);
    assert_keys(rig, "BITOP AND bits ba bb", &["bits", "ba", "bb"]);
    assert_keys(rig, "OBJECT ENCODING geo", &["geo"]);
    assert_keys(rig, "MEMORY USAGE geo", &["geo"]);
    assert_keys(rig, "XINFO STREAM sa", &["sa"]);

    let target = Server::start(Build::DEBIAN, "");
    assert_keys(rig, &format!("MIGRATE 127.0.0.1 {} gone 0 1000", target.port), &["gone"]);
    assert_keys(
        rig,
        &format!("MIGRATE 127.0.0.1 {}  0 1000 COPY KEYS ga gb", target.port),
        &["ga", "gb"],
    );
}

fn rewritten_and_deferred(rig: &mut Rig) {
    rig.client
        .pipeline((0..3000).map(|score| {
            encode(&["ZADD", "zset", &score.to_string(), &format!("member:{score}")])
        }));
    let lines = [
        ("EXPIRE zset 1000", "zset"),
        ("INCRBYFLOAT float 1.5", "float"),
        ("SPOP members 3", "members"),
        ("XADD stream * field value", "stream"),
        ("XRANGE stream - +", "stream"),
        ("XINFO STREAM stream FULL", "stream"),
        ("ZRANGEBYSCORE zset 0 5 WITHSCORES", "zset"),
        ("ZRANGEBYSCORE zset -inf +inf WITHSCORES", "zset"),
        ("HGETALL zset", "zset"),
    ];
    for protocol in protocols(rig) {
        rig.client.run(protocol);
        lines.iter().for_each(|(line, key)| assert_keys(rig, line, &[key]));
    }
}

fn nothing_to_charge(rig: &mut Rig) {
    let (bytes, results) = rig.track(|client| {
        // The errors of rejected commands lie in the same buffer as the replies around them.
        let sent = client.send([
            "GET k",
            "GET",
            "NOSUCH k",
            "PUBLISH channel x",
            "SPUBLISH channel x",
            "DBSIZE",
            "GET k",
        ]);
        let replies = sent.map(|_| client.receive().bytes);
        sent[0] + replies[0] + sent[6] + replies[6]
    });
    results.assert_net(&[("k", bytes)]);
    assert_eq!(results.number("net-bytes-all-commands-all-slots"), bytes);

    let ([_, silent], results) = rig.track(|client| {
        let sent = client.send(["CLIENT REPLY SKIP", "GET k"]);
        client.run("PING");
        sent
    });
    results.assert_net(&[("k", silent)]);
}

fn databases_merge(rig: &mut Rig) {
    let (bytes, results) = rig.track(|client| {
        let in_database = |number| {
            client.run(&format!("SELECT {number}"));
            client.run("GET k").bytes
        };
        [3, 0].map(in_database).iter().sum()
    });
    results.assert_net(&[("k", bytes)]);
}

/// Enough clients at once that the server puts its I/O threads to work.
pub fn many_clients(rig: &mut Rig) {
    let mut clients: Vec<Client> = (0..24).map(|_| rig.server.client()).collect();
    let keys: Vec<String> = (0..24).map(|number| format!("key:{number}")).collect();
    let (_, results) = rig.admin.track("", || {
        for round in 0..40 {
            for (client, key) in clients.iter_mut().zip(&keys) {
                let value = "v".repeat(if round % 4 == 0 { 70_000 } else { round * 20 });
                client.send([
                    &format!("SET {key} {value}"),
                    &format!("GET {key}"),
                    &format!("GET {key}"),
                ]);
            }
            clients.iter_mut().for_each(|client| (0..3).for_each(|_| drop(client.receive())));
        }
    });
    let expected = keys
        .iter()
        .zip(&clients)
        .map(|(key, client)| (key.as_str(), client.sent + client.received));
    results.assert_net(&expected.collect::<Vec<_>>());
}
