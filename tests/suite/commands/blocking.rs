//! Commands that wait.

use std::{thread, time::Duration};

use hotkeys_tests::{Rig, Value};

use super::{assert_keys, protocols};
use crate::support::await_blocked;

pub fn all(rig: &mut Rig) {
    released(rig);
    already_waiting(rig);
    waiting_is_not_cpu(rig);
    behind_an_unsent_reply(rig);
    abandoned_or_paused(rig);
}

/// Each way to the release of a client, any of which may go through a clone of the function.
pub fn released(rig: &mut Rig) {
    woken(rig);
    served_at_once_or_timed_out(rig);
    unblocked_by_another(rig);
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
    wake(rig, "BRPOPLPUSH q done 0", "LPUSH q job", &["done", "q"]);
    if rig.server.launch.build.at_least(6, 2) {
        wake(rig, "BLMOVE q done LEFT LEFT 0", "LPUSH q job", &["done", "q"]);
    }
    if rig.server.launch.build.at_least(7, 0) {
        wake(rig, "BLMPOP 0 2 other q LEFT COUNT 2", "LPUSH q a b", &["other", "q"]);
    }
}

/// Checks that the waiter's request goes to its `keys`, and the waker's bytes to the last of them. So
/// does the reply, unless the command moves an element.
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
    let own = if keys.contains(&"done") { 0 } else { waiter.received };
    assert!(share.abs_diff(own + (waited - own) / keys.len() as u64) <= 1, "{waiting}");
    assert_eq!(results.by_net().len(), keys.len());
    assert_eq!(rig.admin.number("charged_commands"), 2, "{waiting}");
    waited + waker
}

fn served_at_once_or_timed_out(rig: &mut Rig) {
    for protocol in protocols(rig) {
        rig.client.run(protocol);
        rig.client.run("LPUSH ready job");
        assert_keys(rig, "BLPOP ready 0", &["ready"]);
        // Redis 5 takes only whole seconds here.
        if rig.server.launch.build.at_least(6, 0) {
            assert_keys(rig, "BLPOP empty 0.01", &["empty"]);
        }
        if rig.server.launch.build.at_least(6, 2) {
            assert_keys(rig, "BZPOPMAX empty void 0.01", &["empty", "void"]);
        }
        assert_keys(rig, "XREAD BLOCK 10 STREAMS empty $", &["empty"]);
    }
}

fn unblocked_by_another(rig: &mut Rig) {
    let keys: Vec<String> = (0..9).map(|number| format!("q{number}")).collect();
    for manner in ["TIMEOUT", "ERROR"] {
        let mut waiter = rig.server.client();
        let id = waiter.run("CLIENT ID").value.integer();
        let (bytes, results) = rig.track(|client| {
            let [request] = waiter.send([&format!("BLPOP {} 0", keys.join(" "))]);
            await_blocked(client, 1);
            client.run(&format!("CLIENT UNBLOCK {id} {manner}"));
            request + waiter.receive().bytes
        });
        assert_eq!(results.number("total-net-bytes"), bytes);
        assert!(keys.iter().all(|key| results.net(key).abs_diff(bytes / 9) <= 2), "{results:?}");
    }
}

/// Workers mostly began to wait before tracking did.
fn already_waiting(rig: &mut Rig) {
    let mut waiters = [(); 2].map(|()| rig.server.client());
    let requests: u64 = waiters.iter_mut().map(|waiter| waiter.send(["BLPOP jobs 0"])[0]).sum();
    await_blocked(&mut rig.client, 2);
    let (bytes, results) = rig.track(|client| {
        client.run("LPUSH jobs first second").bytes
            + waiters.iter_mut().map(|waiter| waiter.receive().bytes).sum::<u64>()
    });
    // From Redis 7.2 on the command runs again, and its request is seen then.
    let again = if rig.server.launch.build.at_least(7, 2) { requests } else { 0 };
    results.assert_net(&[("jobs", bytes + again)]);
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
    let timed = if rig.server.launch.build.at_least(6, 0) { "BLPOP q 0.01" } else { "BLPOP q 1" };
    for waiting in ["BLPOP q 0", timed] {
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

    if !rig.server.launch.build.at_least(6, 2) {
        return;
    }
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
