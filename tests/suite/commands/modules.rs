//! Commands that the stock command table does not have.

use hotkeys_tests::{Build, Results, Rig, Server, fixtures, wait_until};

use super::assert_keys;

pub fn all(build: Build) {
    let server = Server::start(build, "--rename-command SET store --rename-command ECHO parrot");
    let rig = &mut Rig::around(server, "--renamed echo=parrot");
    assert_keys(rig, "store k v", &["k"]);
    if build == Build::VALKEY_9_0 {
        // It is static.
        return;
    }

    let load = format!("MODULE LOAD {}", fixtures().join("module.so").display());
    rig.admin.run("HOTKEYS START METRICS 1 NET");
    rig.client.run(&load);
    // Until the daemon has the new table, the module's commands are counted as inexact.
    let mut bytes = 0;
    wait_until("the module's commands to be known", || {
        let doubted = rig.admin.number("inexact_commands");
        bytes += rig.client.run("sample.declared other k").bytes;
        rig.admin.number("inexact_commands") == doubted
    });
    Results::get(&mut rig.admin).assert_net(&[("k", bytes)]);
    rig.admin.run("HOTKEYS STOP");

    assert_keys(rig, "sample.declared other declared touched", &["declared"]);
    assert_keys(rig, "sample.undeclared other touched", &["touched"]);
    assert_keys(rig, "sample.threaded later", &["later"]);
}
