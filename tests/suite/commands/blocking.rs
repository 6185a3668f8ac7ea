//! Commands that wait.

use std::{thread, time::Duration};

use hotkeys_tests::{Rig, Value};

use super::assert_keys;
use crate::support::await_blocked;

pub fn all(rig: &mut Rig) {
    woken(rig);
    served_at_once_or_timed_out(rig);
    waiting_is_not_cpu(rig);
    behind_an_unsent_reply(rig);
    abandoned_or_paused(rig);
}

pub fn woken(rig: &mut Rig) {
    let push = format!("LPUSH q {}", "v".repeat(1000));
    assert_eq!(wake(rig, "BLPOP q 0", &push, &["q"]), 2084);

    rig.client.run("XGROUP CREATE stream group $ MKSTREAM");
    wake(rig, "BZPOPMIN zset 0", "ZADD zset 1 member", &["zset"]);
    wake(
        rig,
        "XREADGROUP GROUP group me BLOCK 0 STREAMS stream >",
        "XADD stream * f v",
        &["stream"],
    );
    wake(rig, "XREAD BLOCK 0 STREAMS stream $", "XADD stream * f v", &["stream"]);
    wake(rig, "BRPOP other q 0", &format!("LPUSH q {}", "v".repeat(100_000)), &["other", "q"]);
    wake(rig, "BLMOVE q done LEFT LEFT 0", "LPUSH q job", &["done", "q"]);
    if rig.server.launch.build.at_least(7, 0) {
        wake(rig, "BLMPOP 0 2 other q LEFT COUNT 2", "LPUSH q a b", &["other", "q"]);
    }
}

/// Checks that the waiter's bytes go to its `keys` and the waker's to the last of them.
#[track_caller]
fn wake(rig: &mut Rig, waiting: &str, waking: &str, keys: &[&str]) -> u64 {
    let mut waiter = rig.server.client();
    let (waker, results) = rig.track(|client| {
        waiter.send([waiting]);
        await_blocked(client, 1);
        let waker = client.run(waking).bytes;
        assert!(matches!(waiter.receive().value, Value::List(_) | Value::Text(_)));
        waker
    });
    let waited = waiter.sent + waiter.received;
    assert_eq!(results.number("total-net-bytes"), waited + waker, "{waiting}");
    let share = results.net(keys[keys.len() - 1]) - waker;
    assert!(share.abs_diff(waited / keys.len() as u64) <= 1, "{waiting}");
    assert_eq!(results.by_net().len(), keys.len());
    assert_eq!(rig.admin.number("charged_commands"), 2, "{waiting}");
    waited + waker
}

fn served_at_once_or_timed_out(rig: &mut Rig) {
    for protocol in ["HELLO 3", "HELLO 2"] {
        rig.client.run(protocol);
        rig.client.run("LPUSH ready job");
        assert_keys(rig, "BLPOP ready 0", &["ready"]);
        assert_keys(rig, "BLPOP empty 0.01", &["empty"]);
        assert_keys(rig, "BZPOPMAX empty void 0.01", &["empty", "void"]);
        assert_keys(rig, "XREAD BLOCK 10 STREAMS empty $", &["empty"]);
    }
}

fn waiting_is_not_cpu(rig: &mut Rig) {
    let mut waiter = rig.server.client();
    let spent =
        |rig: &mut Rig| rig.client.command_micros("blpop") + rig.client.command_micros("lpush");
    let before = spent(rig);
    let (_, results) = rig.track(|client| {
        waiter.send(["BLPOP q 0"]);
        await_blocked(client, 1);
        thread::sleep(Duration::from_millis(200));
        client.run("LPUSH q job");
        waiter.receive();
    });
    assert_eq!(results.cpu("q"), spent(rig) - before);
}

/// The reply to the first command is still in the buffer when the second begins to wait.
fn behind_an_unsent_reply(rig: &mut Rig) {
    for waiting in ["BLPOP q 0", "BLPOP q 0.01"] {
        let mut waiter = rig.server.client();
        let ((acked, popped), results) = rig.track(|client| {
            let [ack, mut pop] = waiter.send(["SET acked 1", waiting]);
            let acked = ack + waiter.receive().bytes;
            if waiting == "BLPOP q 0" {
                pop += client.run("LPUSH q job").bytes;
            }
            (acked, pop + waiter.receive().bytes)
        });
        results.assert_net(&[("acked", acked), ("q", popped)]);
    }
}

fn abandoned_or_paused(rig: &mut Rig) {
    let mut waiter = rig.server.client();
    let ([request], results) = rig.track(|client| {
        let sent = waiter.send(["BLPOP q 0"]);
        await_blocked(client, 1);
        drop(waiter);
        await_blocked(client, 0);
        sent
    });
    results.assert_net(&[("q", request)]);

    let mut paused = rig.server.client();
    rig.client.run("LPUSH q job");
    let (_, results) = rig.track(|client| {
        client.run("CLIENT PAUSE 100000 WRITE");
        paused.send(["BLPOP q 0"]);
        await_blocked(client, 1);
        client.run("CLIENT UNPAUSE");
        paused.receive();
    });
    results.assert_net(&[("q", paused.sent + paused.received)]);
}
