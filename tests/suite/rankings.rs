//! Commands, clients and families, and what a key's cost is made of.

use fastrand::Rng;
use hotkeys_tests::{Build, Client, Rig, Server, encode, hotkeys};
use serde_json::{Value, json};

use crate::{
    report::interrupted,
    support::{assert_within, counts, named, repeat},
};

const OLD_AND_NEW: [Build; 2] = [Build::REDIS_6_2, Build::VALKEY_9_1];

/// The report of a watch beside a session, which keeps it from sampling.
fn watched(rig: &mut Rig, traffic: impl FnOnce(&mut Client)) -> Value {
    rig.admin.run("HOTKEYS START METRICS 2 CPU NET");
    rig.admin.run("HOTKEYS WATCH START");
    traffic(&mut rig.client);
    let report = serde_json::from_slice(rig.admin.run("HOTKEYS WATCH GET").value.bytes()).unwrap();
    rig.admin.run("HOTKEYS WATCH STOP");
    rig.admin.run("HOTKEYS STOP");
    report
}

fn rows(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

#[track_caller]
fn row<'a>(list: &'a Value, name: &str) -> &'a Value {
    rows(list)
        .iter()
        .find(|row| row["name"] == name)
        .unwrap_or_else(|| panic!("no {name} in {list}"))
}

fn leader<'a>(list: &'a Value, measure: &str) -> &'a Value {
    rows(list).iter().max_by_key(|row| row[measure].as_u64()).unwrap()
}

fn client_named(server: &Server, name: &str) -> Client {
    let mut client = server.client();
    client.run(&format!("CLIENT SETNAME {name}"));
    client
}

#[test]
fn a_rare_costly_command_and_its_client_lead_a_key_by_cpu() {
    const CHEAP: [&str; 5] = ["HLEN h", "HGET h 1", "HEXISTS h 1", "HSTRLEN h 1", "TYPE h"];
    for build in OLD_AND_NEW {
        let mut rig = Rig::start(build);
        rig.client
            .pipeline((0..50_000).map(|field| encode(&["HSET", "h", &field.to_string(), "v"])));
        let [mut web, mut exporter] =
            ["web", "exporter"].map(|name| client_named(&rig.server, name));
        let mut hvals_bytes = 0;
        let report = watched(&mut rig, |_| {
            for round in 0..100 {
                CHEAP.iter().for_each(|line| drop(web.run(line)));
                hvals_bytes += repeat(&mut exporter, "HVALS h", usize::from(round % 10 == 0));
            }
        });
        let key = row(&report["keys"], "h");
        for command in ["hlen", "hget", "hexists", "hstrlen", "type"] {
            assert_eq!(row(&key["commands"], command)["calls"], 100);
            assert_eq!(row(&report["commands"], command)["calls"], 100);
        }
        for (list, name) in [("commands", "hvals"), ("clients", "exporter")] {
            for leader in [leader(&key[list], "cpu_us"), &report[list][0]] {
                assert_eq!(
                    json!([leader["name"], leader["calls"], leader["bytes"]]),
                    json!([name, 10, hvals_bytes])
                );
                assert_within(
                    10,
                    leader["cpu_us"].as_u64().unwrap(),
                    rig.client.command_micros("hvals"),
                );
            }
        }
        let detail = rig.admin.run("HOTKEYS DETAIL CLIENTS BY CALLS").value;
        assert_eq!(detail.list()[0]["name"].text(), "web");
        let detail = rig.admin.run("HOTKEYS DETAIL").value;
        assert_eq!(
            counts(&detail.list()[0]["clients-by-net-bytes"])[..1],
            named(&[("exporter", hvals_bytes)])
        );
    }
}

#[test]
fn a_pool_of_a_hundred_has_its_right_percentages_and_the_rest_is_other() {
    let server = Server::start(Build::DEBIAN, "");
    let mut pool: Vec<Client> = (0..100).map(|_| server.client()).collect();
    let mut report =
        hotkeys(&format!("report --by calls --max-overhead 100 --pid {}", server.child.pid()));
    let table = interrupted(&mut report, || {
        (0..3).for_each(|_| pool.iter_mut().for_each(|client| drop(client.run("GET k"))));
        repeat(&mut pool[99], "GET k", 75);
    });
    let clients = table.lines().find(|line| line.starts_with("  clients")).unwrap();
    assert!(clients.starts_with(&format!("  clients   {} 21%, ", pool[99].address)), "{table}");
    assert!(clients.matches(" 0.8%").count() == 2 && clients.ends_with("other 78%"), "{table}");
}

fn id(random: &mut Rng, alphabet: &str, len: usize) -> String {
    (0..len).map(|_| char::from(alphabet.as_bytes()[random.usize(..alphabet.len())])).collect()
}

fn word(random: &mut Rng) -> String {
    id(random, "abcdefghijklmnopqrstuvwxyz", 7)
}

fn base64(random: &mut Rng, last_two: &str, len: usize) -> String {
    let alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";
    id(random, &format!("{alphabet}{last_two}"), len)
}

#[test]
fn ids_of_every_kind_make_one_family_each_and_names_with_digits_stay_apart() {
    const KEYS: usize = 1000;
    type Name = fn(&mut Rng) -> Vec<u8>;
    let kinds: [(&str, Name); 13] = [
        ("sess:*", |r| format!("sess:{}", base64(r, "-_", 32)).into()),
        ("nano:*", |r| format!("nano:{}", base64(r, "-_", 21)).into()),
        ("jwt:*", |r| {
            format!("jwt:eyJhbGciOiJIUzI1NiJ9.eyJ{}.{}", base64(r, "-_", 50), base64(r, "-_", 43))
                .into()
        }),
        ("etag:*", |r| format!("etag:{}==", base64(r, "+/", 22)).into()),
        ("user:*:profile", |r| format!("user:{}:profile", word(r)).into()),
        ("mail:*", |r| format!("mail:{}.{}@{}.example", word(r), word(r), word(r)).into()),
        ("ip:*", |r| {
            let address =
                std::net::Ipv6Addr::from_bits(0x2001_0db8 << 96 | r.u128(..) >> r.u32(32..128));
            format!("ip:{address}").into()
        }),
        ("mac:*", |r| {
            format!("mac:{}", [(); 6].map(|_| format!("{:02x}", r.u8(..))).join(":")).into()
        }),
        ("at:*", |r| {
            format!("at:2026-01-{}T{}:{}:00Z", r.u8(10..29), r.u8(10..24), r.u8(10..60)).into()
        }),
        ("blob:*", |r| [&b"blob:"[..], &r.u128(..).to_le_bytes()].concat()),
        ("oauth2token:*", |r| format!("oauth2token:{}", r.u32(..)).into()),
        ("sha256sums:*", |r| format!("sha256sums:{}", r.u32(..)).into()),
        ("ec2instances:*", |r| format!("ec2instances:{}", r.u32(..)).into()),
    ];
    for build in OLD_AND_NEW {
        let (mut random, mut expected) = (Rng::with_seed(7), Vec::new());
        let report = watched(&mut Rig::start(build), |client| {
            for (family, name) in kinds {
                let requests = (0..KEYS).map(|_| encode(&[&b"GET"[..], &name(&mut random)]));
                expected.push(json!([family, KEYS, client.pipeline(requests).iter().sum::<u64>()]));
            }
        });
        let mut families = rows(&report["families"]).to_vec();
        families.sort_by_key(|family| family["first_seen"].as_u64());
        let found = families.iter().map(|it| json!([it["name"], it["calls"], it["bytes"]]));
        assert_eq!(found.collect::<Vec<_>>(), expected);
    }
}

#[test]
fn the_keys_of_a_queue_roll_up_into_its_prefix() {
    let mut rig = Rig::start(Build::DEBIAN);
    let (bytes, _) = rig.track(|client| {
        let keys = ["wait", "active", "events", "meta", "7", "8", "8:lock"];
        ["emails", "sms"].map(|queue| {
            keys.iter()
                .map(|key| repeat(client, &format!("GET bull:{queue}:{key}"), 3))
                .sum::<u64>()
        })
    });
    let rows = rig.admin.run("HOTKEYS DETAIL PREFIXES BY NET").value;
    let found: Vec<_> =
        rows.list().iter().map(|row| (row["name"].text(), row["net-bytes"].integer())).collect();
    let [emails, sms] = bytes;
    assert_eq!(
        found,
        named(&[("bull:*", emails + sms), ("bull:emails:*", emails), ("bull:sms:*", sms)])
    );
}

#[test]
fn ties_go_by_first_appearance() {
    let keys: Vec<String> =
        (10..50).flat_map(|id| [format!("z:{id}"), format!("a:{id}")]).collect();
    let traffic =
        |client: &mut Client| keys.iter().for_each(|key| drop(client.call(&["SET", key, "v"])));
    for build in OLD_AND_NEW {
        let mut rig = Rig::start(build);
        let (_, results) = rig.track(traffic);
        assert!(results.by_net().iter().map(|(name, _)| name).eq(&keys[..64]));

        let flags = format!(
            "report --json --by bytes --max-overhead 100 --endpoint {}",
            rig.daemon.address
        );
        let printed = interrupted(&mut hotkeys(&flags), || traffic(&mut rig.client));
        let report: Value = serde_json::from_str(&printed).unwrap();
        assert!(
            rows(&report["keys"])[..10].iter().map(|key| &key["name"]).eq(&keys[..10]),
            "{printed}"
        );
    }
}

#[test]
fn an_even_split_is_marked_and_not_called_exact() {
    let server = Server::start(Build::DEBIAN, "");
    let mut report = hotkeys(&format!("report --pid {}", server.child.pid()));
    let table = interrupted(&mut report, || {
        let mut client = server.client();
        ["DEL one two", "DEL alone"].iter().for_each(|line| drop(client.run(line)));
    });
    let line = |key: &str| table.lines().find(|line| line.starts_with(key)).unwrap();
    assert!(line("one ").contains(" split ") && line("alone ").contains(" exact "), "{table}");
}

#[test]
fn a_command_without_keys_is_the_cause_and_the_only_key_is_not_blamed() {
    for build in OLD_AND_NEW {
        let mut rig = Rig::start(build);
        rig.client.pipeline((0..50_000).map(|id| encode(&["SET", &format!("order:{id}"), "v"])));
        let report = watched(&mut rig, |client| {
            repeat(client, "KEYS cart:*", 100);
            client.run("GET innocent");
        });
        let (cause, summary) = (&report["nodes"][0]["causes"][0], report["summary"].to_string());
        assert_eq!([&cause["kind"], &cause["name"]], ["command", "keys"]);
        assert!(summary.contains("command keys") && !summary.contains("innocent"), "{summary}");
        let keys = row(&report["commands"], "keys");
        assert_within(10, keys["cpu_us"].as_u64().unwrap(), rig.client.command_micros("keys"));
        let detail = rig.admin.run("HOTKEYS DETAIL CAUSES COUNT 1").value;
        assert_eq!(detail.list()[0]["name"].text(), "keys");
    }
}
