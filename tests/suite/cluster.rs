//! SLOTS, on the nodes of a real cluster.

use hotkeys_tests::{Build, Client, Cluster, Rig, Value};

use crate::support::{assert_within, repeat};

fn slot_of(client: &mut Client, key: &str) -> u64 {
    client.call(&["CLUSTER", "KEYSLOT", key]).value.integer()
}

fn ranges(value: &Value) -> Vec<Vec<u64>> {
    value.list().iter().map(|range| range.list().iter().map(Value::integer).collect()).collect()
}

#[test]
fn each_node_of_three_ranks_its_own_slots() {
    let [first, second, _third] = Cluster::start(Build::DEBIAN).nodes;
    let (mut first, mut second) = (Rig::around(first, ""), Rig::around(second, ""));

    let (_, results) =
        second.track(|client| assert!(client.attempt("GET b").value.error().starts_with("MOVED")));
    assert_eq!(ranges(&results.0["selected-slots"]), [[5461, 10_922]]);
    results.assert_net(&[]);
    let refusal = second.admin.attempt("HOTKEYS START METRICS 1 NET SLOTS 2 6000 100");
    assert_eq!(refusal.value.error(), "ERR slot 100 not handled by this node");

    let ([chosen, tagged, other], results) =
        first.track_with("SLOTS 4 3301 7 3300 3299", |client| {
            assert_eq!(["b", "x{b}y", "f"].map(|key| slot_of(client, key)), [3300, 3300, 3168]);
            ["GET b", "SET x{b}y value", "GET f"].map(|line| repeat(client, line, 100))
        });
    results.assert_net(&[("b", chosen), ("x{b}y", tagged)]);
    assert_eq!(ranges(&results.0["selected-slots"]), [vec![7], vec![3299, 3301]]);
    assert_eq!(results.number("net-bytes-all-commands-selected-slots"), chosen + tagged);
    assert_eq!(results.number("net-bytes-all-commands-all-slots"), chosen + tagged + other);
    assert_eq!(
        results.number("all-commands-selected-slots-us"),
        results.cpu("b") + results.cpu("x{b}y")
    );

    let ([chosen, other], results) = first.track_with("SLOTS 1 3300 SAMPLE 2", |client| {
        ["GET b", "GET f"].map(|line| repeat(client, line, 2000))
    });
    assert_within(15, results.net("b"), chosen);
    assert_within(15, results.number("net-bytes-sampled-commands-selected-slots"), chosen / 2);
    assert_within(15, results.number("net-bytes-all-commands-all-slots"), chosen + other);
    assert_eq!(results.net("f"), 0);
}

#[test]
fn the_probe_and_the_server_agree_on_every_kind_of_tag() {
    for build in [Build::REDIS_6_2, Build::VALKEY_9_1] {
        let mut rig = Rig::around(Cluster::single(build), "");
        let long = format!("{}{{tag}}", "x".repeat(1000));
        let keys = ["plain", "{user}.a", "a{}{b}", "a{{b}}c", "a{b}{c}", "}{open", "", &long];
        let slots = keys.map(|key| slot_of(&mut rig.client, key));
        for slot in slots {
            let (bytes, results) = rig.track_with(&format!("SLOTS 1 {slot}"), |client| {
                keys.map(|key| client.call(&["GET", key]).bytes)
            });
            let selected = (0..keys.len()).filter(|&index| slots[index] == slot);
            results
                .assert_net(&selected.map(|index| (keys[index], bytes[index])).collect::<Vec<_>>());
            assert_eq!(
                rig.admin.run("HOTKEYS DETAIL BY NET").value.list()[0]["slot"].integer(),
                slot
            );
        }

        let all: Vec<String> = (0..16_384).map(|slot| slot.to_string()).collect();
        let (_, results) = rig.track_with(&format!("SLOTS 16384 {}", all.join(" ")), |_| ());
        assert_eq!(ranges(&results.0["selected-slots"]), [[0, 16_383]]);
    }
}
