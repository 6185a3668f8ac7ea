//! Every kind of command, on every build.

mod blocking;
mod grammar;
mod modules;
mod nested;
mod plain;
mod random;
mod replication;

use hotkeys_tests::{Build, Rig, Server};

/// Attaching takes longer than most checks, so each attach serves as many as can share a server.
macro_rules! on_builds {
    ($($name:ident: $build:expr,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn plain_nested_blocking_and_random_commands() {
                let groups = [plain::all, nested::all, blocking::all, random::agree_with_the_client];
                in_turn(&mut Rig::start($build), &groups);
            }

            #[test]
            fn replication() {
                replication::all($build);
            }

            #[test]
            fn modules_and_renamed_commands() {
                modules::all($build);
            }

            #[test]
            fn without_a_uretprobe_and_with_io_threads() {
                at_return_sites($build);
            }
        }
    )*};
}

/// Stripping changes only how the probes' places are found.
macro_rules! on_stripped_twins {
    ($($name:ident: $build:expr,)*) => {$(
        #[test]
        fn $name() {
            let mut rig = Rig::around(Server::start($build.stripped(), ""), "--no-uretprobe");
            let groups =
                [plain::contract_rows, nested::all, blocking::released, random::agree_with_the_client];
            in_turn(&mut rig, &groups);
        }
    )*};
}

on_builds! {
    redis_5_0: Build::REDIS_5_0,
    redis_6_0: Build::REDIS_6_0,
    redis_6_2: Build::REDIS_6_2,
    debian: Build::DEBIAN,
    redis_7_4: Build::REDIS_7_4,
    redis_8_0: Build::REDIS_8_0,
    redis_8_2: Build::REDIS_8_2,
    redis_8_6: Build::REDIS_8_6,
    redis_8_10: Build::REDIS_8_10,
    valkey_8_1: Build::VALKEY_8_1,
    valkey_9_0: Build::VALKEY_9_0,
    valkey_9_1: Build::VALKEY_9_1,
}

on_stripped_twins! {
    redis_5_0_stripped: Build::REDIS_5_0,
    redis_6_0_stripped: Build::REDIS_6_0,
    redis_6_2_stripped: Build::REDIS_6_2,
    redis_7_4_stripped: Build::REDIS_7_4,
    redis_8_2_stripped: Build::REDIS_8_2,
    redis_8_6_stripped: Build::REDIS_8_6,
    redis_8_10_stripped: Build::REDIS_8_10,
    valkey_9_1_stripped: Build::VALKEY_9_1,
}

/// Each group begins with no keys and a new connection.
fn in_turn(rig: &mut Rig, groups: &[fn(&mut Rig)]) {
    for group in groups {
        rig.client = rig.server.client();
        rig.client.run("FLUSHALL");
        group(rig);
    }
}

fn at_return_sites(build: Build) {
    let threads =
        if build.at_least(6, 0) { "--io-threads 2 --io-threads-do-reads yes" } else { "" };
    let mut rig = Rig::around(Server::start(build, threads), "--no-uretprobe");
    assert_eq!(rig.admin.info("exit_probe"), "return-sites");
    in_turn(&mut rig, &[plain::contract_rows, nested::all, blocking::woken, plain::many_clients]);
}

/// The commands that switch between the protocols that the server speaks, ending with RESP2. Redis 5
/// speaks only that.
fn protocols(rig: &Rig) -> &'static [&'static str] {
    if rig.server.launch.build.at_least(6, 0) { &["HELLO 3", "HELLO 2"] } else { &["PING"] }
}

/// Checks that the command's bytes go to these keys, evenly, with nothing in doubt.
#[track_caller]
fn assert_keys(rig: &mut Rig, line: &str, keys: &[&str]) {
    let (bytes, results) = rig.track(|client| client.attempt(line).bytes);
    results.assert_split(keys, bytes);
    assert_eq!(rig.admin.number("inexact_commands"), 0, "{line}");
}
