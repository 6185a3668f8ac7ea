//! `hotkeys report`, on one server and on many.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use hotkeys_tests::{
    Build, Cluster, Daemon, Rig, Server, free_port, hotkeys, load::Background, output_of,
};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::{HOSTILE_KEY, HOSTILE_TEXT, assert_refuses, definitions_of, repeat};

/// Runs `traffic` once `report` is tracking, presses Ctrl-C, and returns what it printed.
pub fn interrupted(report: &mut Command, traffic: impl FnOnce()) -> String {
    let mut child = report
        .args(["--duration", "100"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut progress = String::new();
    BufReader::new(child.stderr.take().unwrap()).read_line(&mut progress).unwrap();
    assert!(progress.starts_with("tracking for 100 s"), "{progress}");
    traffic();
    let pid = child.id();
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && definitions_of(pid) == 0);
    String::from_utf8(output.stdout).unwrap()
}

fn some_traffic(server: &Server) {
    let mut client = server.client();
    repeat(&mut client, "GET user:7", 20);
    client.call(&[b"GET", HOSTILE_KEY]);
}

#[test]
fn the_table_names_keys_and_families_as_text() {
    let server = Server::start(Build::DEBIAN, "");
    let mut report = hotkeys(&format!("report --by calls --pid {}", server.child.pid()));
    let table = interrupted(&mut report, || some_traffic(&server));
    let row = |name: &str| {
        table
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap()
            .split_whitespace()
            .skip(1)
            .collect::<Vec<_>>()
    };
    assert_eq!(row("user:7 "), ["600B", "20", "95.2%", "exact", "get"], "{table}");
    assert_eq!(row("user:* "), row("user:7 "));
    assert_eq!(row(HOSTILE_TEXT)[1], "1");
    assert!(table.contains("sampling every command") && !table.contains(['\x1b', '\r']), "{table}");
}

#[test]
fn the_json_has_lossless_names_and_only_documented_fields() {
    let server = Server::start(Build::DEBIAN, "");
    let mut report = hotkeys(&format!("report --json --by calls --pid {}", server.child.pid()));
    let report: Value =
        serde_json::from_str(&interrupted(&mut report, || some_traffic(&server))).unwrap();
    let [hottest, hostile] = [0, 1].map(|rank| &report["keys"][rank]);
    assert_eq!(
        [&hottest["name"], &hottest["calls"], &hottest["bytes"]],
        [&json!("user:7"), &json!(20), &json!(600)]
    );
    let get = json!({"name": "get", "calls": 20, "cpu_us": hottest["cpu_us"], "bytes": 600});
    assert_eq!(hottest["commands"], json!([get]));
    assert_eq!(hostile["name"], HOSTILE_TEXT);
    assert_eq!(
        BASE64_STANDARD.decode(hostile["name_base64"].as_str().unwrap()).unwrap(),
        HOSTILE_KEY
    );

    let manual =
        std::fs::read_to_string(hotkeys_tests::project_root().join("docs/json.md")).unwrap();
    for object in [&report, &report["nodes"][0], hottest] {
        for field in object.as_object().unwrap().keys() {
            assert!(manual.contains(&format!("`{field}`")), "{field} is not documented");
        }
    }
}

#[test]
fn it_ends_by_itself_and_samples_a_busy_server_by_default() {
    let server = Server::start(Build::DEBIAN, "");
    let _load = Background::misses(server.port, "hammered");
    let printed = output_of(&mut hotkeys(&format!(
        "report --json --duration 2 --pid {}",
        server.child.pid()
    )));
    let report: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(report["keys"][0]["name"], "hammered");
    assert!(report["keys"][0]["error"]["calls"].as_u64() > Some(0));
    assert!(
        report["nodes"][0]["sample_ratio"].as_f64() > Some(1.0)
            && report["nodes"][0]["duration_ms"].as_u64() >= Some(2000)
    );
}

#[test]
fn three_nodes_are_merged_and_one_that_is_down_is_shown_so() {
    let mut rigs = Cluster::start(Build::DEBIAN).nodes.map(|node| Rig::around(node, ""));
    let addresses = rigs.each_ref().map(|rig| rig.daemon.address.clone());
    let report = |flags: &str| {
        hotkeys(&format!("report --by calls --endpoint {} {flags}", addresses.join(",")))
    };
    // One key on each node.
    let traffic = |rigs: &mut [Rig]| {
        for (rig, (key, times)) in
            rigs.iter_mut().zip([("user:3", 10), ("user:1", 30), ("user:4", 20)])
        {
            repeat(&mut rig.client, &format!("GET {key}"), times);
        }
    };
    rigs[0].admin.run("HOTKEYS START METRICS 1 NET");

    let merged: Value =
        serde_json::from_str(&interrupted(&mut report("--json"), || traffic(&mut rigs))).unwrap();
    let keys =
        merged["keys"].as_array().unwrap().iter().map(|key| json!([key["calls"], key["nodes"]]));
    assert_eq!(
        keys.collect::<Value>(),
        json!([[30, [addresses[1]]], [20, [addresses[2]]], [10, [addresses[0]]]])
    );
    assert_eq!(merged["keys"][0]["share"]["calls"], 0.5);
    let family = &merged["families"][0];
    assert_eq!(
        json!([family["name"], family["calls"], family["nodes"]]),
        json!(["user:*", 60, addresses])
    );
    let get = &merged["commands"][0];
    assert_eq!(json!([get["name"], get["calls"], get["nodes"]]), json!(["get", 60, addresses]));
    assert!(merged["summary"].as_str().unwrap().starts_with("The busiest of 3 nodes"));
    assert_eq!(rigs[0].admin.number("charged_commands"), 10, "the node's own session went on");

    rigs[2].daemon.child.end(Signal::TERM);
    let table = interrupted(&mut report(""), || traffic(&mut rigs));
    assert!(table.contains(&format!("{}: DOWN", addresses[2])), "{table}");
    assert!(
        table.lines().any(|line| line.starts_with("user:") && line.ends_with(&addresses[1])),
        "{table}"
    );
}

#[test]
fn endpoints_that_cannot_be_used_are_explained() {
    let server = Server::start(Build::DEBIAN, "");
    let daemon =
        Daemon::attached(Daemon::command(server.child.pid(), "").env("HOTKEYS_PASSWORD", "secret"));
    let report = |port: u16| hotkeys(&format!("report --duration 0.1 --endpoint 127.0.0.1:{port}"));
    assert_refuses(&mut report(free_port()), &["no daemon", "refused"]);
    assert_refuses(&mut report(server.port), &["a server, not a daemon"]);
    assert_refuses(&mut report(daemon.port()), &["needs a password", "HOTKEYS_PASSWORD"]);
    assert!(
        output_of(report(daemon.port()).env("HOTKEYS_PASSWORD", "secret"))
            .contains("No command with a key")
    );
}
