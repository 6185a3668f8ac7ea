//! Bytes sent to replicas, and a replica's own view.

use hotkeys_tests::{Build, Client, Results, Rig, Server, wait_until};

use crate::support::await_blocked;

pub fn all(build: Build) {
    // The replica comes after the daemon, which has so far seen an offset of zero.
    let mut rig = Rig::start(build);
    let replica = rig.server.add_replica();
    writes(&mut rig);
    transactions_and_scripts(&mut rig);
    woken_pops(&mut rig);
    on_the_replica(&mut rig.client, replica);
    a_second_replica(&mut rig);
}

/// Also returns how much the replication stream grew.
fn track_stream<T>(rig: &mut Rig, traffic: impl FnOnce(&mut Client) -> T) -> (T, u64, Results) {
    let before = rig.client.number("master_repl_offset");
    let (outcome, results) = rig.track(traffic);
    (outcome, rig.client.number("master_repl_offset") - before, results)
}

fn writes(rig: &mut Rig) {
    let set = format!("SET k {}", "v".repeat(100));
    rig.track(|client| client.run(&set)).1.assert_net(&[("k", 133 + 128)]);
    rig.track(|client| client.run("GET k")).1.assert_net(&[("k", 128)]);

    for (database, line) in [(2, "SETEX k 100 v"), (0, "SETNX k v"), (0, "APPEND k v")] {
        rig.client.run(&format!("SELECT {database}"));
        let (bytes, streamed, results) = track_stream(rig, |client| client.run(line).bytes);
        results.assert_net(&[("k", bytes + streamed)]);
    }
}

fn transactions_and_scripts(rig: &mut Rig) {
    let ([small, read, large], streamed, results) = track_stream(rig, |client| {
        client.run("MULTI");
        let queued = ["SET small 1", "GET absent", &format!("SET large {}", "v".repeat(5000))]
            .map(|line| client.run(line).bytes + 5);
        client.run("EXEC");
        queued
    });
    assert_eq!(results.net("absent"), read);
    assert_eq!(results.net("small") + results.net("large"), small + large + streamed);
    // Each write has its own bytes in the stream, and at most the `MULTI` and `EXEC` around them.
    assert!((31..=31 + 29).contains(&(results.net("small") - small)), "{results:?}");

    let script =
        ["EVAL", "redis.call('INCR', KEYS[1]) redis.call('INCR', KEYS[1])", "1", "counter"];
    let (bytes, streamed, results) = track_stream(rig, |client| client.call(&script).bytes);
    results.assert_net(&[("counter", bytes + streamed)]);
}

fn woken_pops(rig: &mut Rig) {
    let mut waiters = [(); 2].map(|()| rig.server.client());
    let (pushed, streamed, results) = track_stream(rig, |client| {
        for waiter in &mut waiters {
            waiter.send(["BLPOP q 0"]);
        }
        await_blocked(client, 2);
        let pushed = client.run("LPUSH q a b").bytes;
        waiters.iter_mut().for_each(|waiter| drop(waiter.receive()));
        pushed
    });
    let popped: u64 = waiters.iter().map(|waiter| waiter.sent + waiter.received).sum();
    results.assert_net(&[("q", pushed + popped + streamed)]);
}

fn on_the_replica(primary: &mut Client, replica: Server) {
    let mut rig = Rig::around(replica, "");
    let await_stream = |primary: &mut Client, replica: &mut Client| {
        let offset = primary.number("master_repl_offset");
        wait_until("the replica to apply the stream", || {
            replica.number("slave_repl_offset") >= offset
        });
    };
    await_stream(primary, &mut rig.client);
    let (read, results) = rig.track(|replica| {
        primary.run(&format!("SET k {}", "v".repeat(100)));
        await_stream(primary, replica);
        replica.run("GET small").bytes
    });
    results.assert_net(&[("k", 128), ("small", read)]);
}

fn a_second_replica(rig: &mut Rig) {
    wait_until("the first replica to go", || rig.client.number("connected_slaves") == 0);
    rig.admin.run("HOTKEYS START METRICS 1 NET");
    let _replicas = [rig.server.add_replica(), rig.server.add_replica()];
    wait_until("the daemon to notice", || rig.admin.number("observed_replicas") == 2);
    rig.client.run(&format!("SET k {}", "v".repeat(100)));
    assert_eq!(Results::get(&mut rig.admin).net("k"), 133 + 2 * 128);
}
