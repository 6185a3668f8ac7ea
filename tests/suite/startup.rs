//! Choosing the server, and each way that starting can fail.

use std::{net::TcpListener, process::Command};

use hotkeys_tests::{Build, Child, Daemon, Server, hotkeys, hotkeys_binary, output_of};
use seccompiler::SeccompAction;

use crate::support::{assert_refuses, under, with_seccomp, write_file};

/// Runs a script where it can see only the servers that it starts itself.
fn alone(script: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let prelude = r#"ip link set lo up
        start() { "$SERVER" --port $1 --save '' >/dev/null & until redis-cli -p $1 PING >/dev/null 2>&1; do sleep 0.05; done; }"#;
    let mut command = Command::new("unshare");
    command.args([
        "--pid",
        "--fork",
        "--kill-child",
        "--mount-proc",
        "--net",
        "sh",
        "-c",
        &format!("{prelude}\n{script}"),
    ]);
    output_of(
        command
            .env("SERVER", Build::DEBIAN.binary())
            .env("HOTKEYS", hotkeys_binary())
            .current_dir(&folder),
    )
}

#[test]
fn the_only_server_is_found_and_served_on_the_default_port() {
    let printed = alone(
        r#"start 7000
        redis-cli -p 7000 SET k v; redis-cli -p 7000 CONFIG SET rdb-key-save-delay 100000000; redis-cli -p 7000 BGSAVE
        "$HOTKEYS" serve 2>log & daemon=$!
        until grep -q observing log; do kill -0 $daemon || exit 1; sleep 0.05; done
        redis-cli -p 6479 HOTKEYS START METRICS 1 NET; redis-cli -p 7000 GET no; redis-cli -p 6479 HOTKEYS GET
        kill $daemon; wait $daemon"#,
    );
    assert!(printed.ends_with("by-net-bytes\nno\n26\n"), "{printed}");
}

#[test]
fn the_readmes_first_command_starts_a_demo_whose_lines_work_and_takes_it_down() {
    let printed = alone(
        r#""${HOTKEYS_XTASK:?run this with cargo xtask test}" run 2>log & task=$!
        until grep -q 'serving HOTKEYS' log && grep -q observing log; do kill -0 $task || exit 1; sleep 0.05; done
        grep throwaway log; grep redis-cli log | head -1 | sh
        until redis-cli -p 6479 HOTKEYS GET | grep -q leaderboard; do kill -0 $task || exit 1; sleep 0.05; done
        grep redis-cli log | tail -n +2 | sh
        kill -TERM $task; wait $task; echo "exit $?, left $(cat /proc/[0-9]*/comm | grep -cE 'redis|hotkeys')""#,
    );
    assert!(printed.starts_with("No server is running, so a throwaway one"), "{printed}");
    assert!(printed.contains("by-net-bytes\n") && printed.contains("\npage:home\n"), "{printed}");
    assert!(printed.ends_with("OK\nexit 0, left 0\n") && !printed.contains("ERR"), "{printed}");
}

#[test]
fn with_no_server_or_several_the_user_must_choose() {
    let printed = alone(
        r#""$HOTKEYS" serve 2>&1; echo "exit $?"
        start 7000; start 7001
        "$HOTKEYS" serve 2>&1; echo "exit $?"
        "$HOTKEYS" doctor --server-port 7001 | grep control"#,
    );
    let lines: Vec<&str> = printed.lines().collect();
    assert!(lines[0].contains("no Redis or Valkey server is running"), "{printed}");
    assert!(
        ["several", "--pid", ":7000", ":7001"].iter().all(|word| lines[2].contains(word)),
        "{printed}"
    );
    assert_eq!([lines[1], lines[3]], ["exit 1"; 2]);
    assert!(lines[4].ends_with("127.0.0.1:7001"), "{printed}");
}

#[test]
fn each_failure_to_start_names_its_cause_and_cure() {
    let server = Server::start(Build::DEBIAN, "");
    let serve = |flags: &str| Daemon::command(server.child.pid(), flags);
    assert_refuses(
        &mut under("setpriv --bounding-set -all --inh-caps -all", &serve("")),
        &["needs root", "sudo"],
    );
    assert_refuses(&mut Daemon::command(i32::MAX as u32, ""), &["no process has pid", "pgrep"]);

    let stranger = Child::spawn(Command::new("sleep").arg("1000"), &server.path("sleep.log"));
    assert_refuses(
        &mut Daemon::command(stranger.pid(), ""),
        &["not a Redis or Valkey server", "pgrep"],
    );

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let clash =
        format!("serve --pid {} --listen {}", server.child.pid(), taken.local_addr().unwrap());
    assert_refuses(&mut hotkeys(&clash), &["is in use", "--listen"]);

    with_seccomp(&[libc::SYS_bpf], SeccompAction::Errno(libc::ENOSYS as u32), || {
        assert_refuses(&mut serve(""), &["refused the BPF program", "Linux 5.10"]);
    });
    let empty = write_file(&server, "empty", "\n");
    assert_refuses(
        &mut serve(&format!("--password-file {empty}")),
        &[&empty, "empty", "first line"],
    );

    let renamed = Server::start(Build::DEBIAN, "--rename-command INFO facts");
    assert_refuses(&mut Daemon::command(renamed.child.pid(), ""), &["no INFO", "--renamed INFO="]);
}

#[test]
fn a_32_bit_program_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let (source, program) = (folder.path().join("pause.s"), folder.path().join("redis-server"));
    std::fs::write(&source, ".globl _start\n_start: mov $29, %eax\nint $0x80\njmp _start\n")
        .unwrap();
    output_of(
        Command::new("gcc").args(["-m32", "-nostdlib", "-static", "-o"]).args([&program, &source]),
    );
    let narrow = Child::spawn(&mut Command::new(program), &folder.path().join("log"));
    assert_refuses(&mut Daemon::command(narrow.pid(), ""), &["32-bit", "64-bit server"]);
}

#[test]
fn doctor_passes_a_healthy_server_and_prints_the_cost() {
    let server = Server::start(Build::DEBIAN, "");
    let findings = output_of(&mut hotkeys(&format!("doctor --pid {}", server.child.pid())));
    for subject in
        ["privileges", "kernel", "probe site", "control connection", "layout", "self-test", "cost"]
    {
        assert!(findings.contains(&format!("ok    {subject}")), "{findings}");
    }
    let cost: f64 = findings
        .split(" us per probed")
        .next()
        .unwrap()
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    assert!(cost > 0.0);
    assert_eq!(server.patched_bytes(), 0);
}

#[test]
fn doctor_stops_at_a_failure_and_gives_its_cure() {
    let server = Server::start(Build::DEBIAN, "--requirepass secret");
    let output = hotkeys(&format!("doctor --pid {}", server.child.pid())).output().unwrap();
    let findings = String::from_utf8(output.stdout).unwrap();
    let last = findings.lines().last().unwrap();
    assert!(
        last.starts_with("FAIL  control connection") && last.contains("--server-password-file"),
        "{findings}"
    );
    assert_eq!(output.status.code(), Some(1));
}
