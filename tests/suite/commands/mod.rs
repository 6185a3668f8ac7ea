//! Every kind of command, on every build.

mod blocking;
mod grammar;
mod modules;
mod nested;
mod plain;
mod random;
mod replication;

use hotkeys_tests::{Build, Rig, Server};

macro_rules! on_builds {
    ($($name:ident: $build:expr,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn plain_commands() {
                plain::all(&mut Rig::start($build));
            }

            #[test]
            fn transactions_and_scripts() {
                nested::all(&mut Rig::start($build));
            }

            #[test]
            fn blocking_commands() {
                blocking::all(&mut Rig::start($build));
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
            fn random_commands() {
                random::agree_with_the_client(&mut Rig::start($build));
            }

            #[test]
            fn without_a_uretprobe() {
                let mut rig = Rig::around(Server::start($build, ""), "--no-uretprobe");
                assert_eq!(rig.admin.info("exit_probe"), "return-sites");
                plain::contract_rows(&mut rig);
                nested::all(&mut rig);
                blocking::woken(&mut rig);
            }

            #[test]
            fn with_io_threads() {
                let options = "--io-threads 2 --io-threads-do-reads yes";
                plain::many_clients(&mut Rig::around(Server::start($build, options), ""));
            }
        }
    )*};
}

on_builds! {
    redis_6_2: Build::REDIS_6_2,
    redis_6_2_stripped: Build::REDIS_6_2.stripped(),
    debian: Build::DEBIAN,
    redis_8_0: Build::REDIS_8_0,
    redis_8_2: Build::REDIS_8_2,
    redis_8_2_stripped: Build::REDIS_8_2.stripped(),
    redis_8_6: Build::REDIS_8_6,
    redis_8_6_stripped: Build::REDIS_8_6.stripped(),
    redis_8_10: Build::REDIS_8_10,
    redis_8_10_stripped: Build::REDIS_8_10.stripped(),
    valkey_8_1: Build::VALKEY_8_1,
    valkey_9_1: Build::VALKEY_9_1,
    valkey_9_1_stripped: Build::VALKEY_9_1.stripped(),
}

/// Checks that the command's bytes go to these keys, evenly, with nothing in doubt.
#[track_caller]
fn assert_keys(rig: &mut Rig, line: &str, keys: &[&str]) {
    let (bytes, results) = rig.track(|client| client.attempt(line).bytes);
    results.assert_split(keys, bytes);
    assert_eq!(rig.admin.number("inexact_commands"), 0, "{line}");
}
