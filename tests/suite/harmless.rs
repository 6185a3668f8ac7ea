//! The observed server is never harmed, however the daemon ends and whatever confines either.

use std::{fs, thread, time::Duration};

use hotkeys_tests::{Build, Child, Daemon, Launch, Rig, Server, load::Background, wait_until};
use rustix::process::Signal;
use seccompiler::SeccompAction;

use crate::support::{definitions_of, repeat, under, with_seccomp, with_tracefs, words};

#[test]
fn killing_the_daemon_at_any_moment_leaves_the_server_as_it_was() {
    let server = Server::start(Build::DEBIAN, "");
    let load = Background::misses(server.port, "key");
    let mut random = fastrand::Rng::with_seed(9);
    let sessions = [
        ("", "SAMPLE 1"),
        ("", "SAMPLE 2"),
        ("--no-uretprobe", "SAMPLE 1"),
        ("--no-uretprobe", "SAMPLE 2"),
        ("--no-tracefs", "SAMPLE 1"),
    ];
    for (flags, options) in sessions {
        let mut daemon = Daemon::start(&server, flags);
        daemon.client().run(&format!("HOTKEYS START METRICS 1 NET {options}"));
        thread::sleep(Duration::from_millis(random.u64(..200)));
        daemon.child.end(Signal::KILL);
        assert_eq!(server.patched_bytes(), 0);
    }
    // And while it is starting, with the probes of the calibration in place.
    for _ in 0..3 {
        let mut starting = Child::spawn(
            &mut Daemon::command(server.child.pid(), ""),
            &server.path("starting.log"),
        );
        wait_until("the calibration", || definitions_of(starting.pid()) > 0);
        thread::sleep(Duration::from_millis(random.u64(..60)));
        starting.end(Signal::KILL);
        assert_eq!(server.patched_bytes(), 0);
    }
    let answered = load.finish();
    assert!(server.client().info("cmdstat_get").starts_with(&format!("calls={answered},")));
    drop(Daemon::start(&server, ""));
}

#[test]
fn the_next_start_clears_what_a_killed_daemon_left_and_nothing_else() {
    let mut survivor = Rig::start(Build::DEBIAN);
    let survivors = definitions_of(survivor.daemon.child.pid());
    let server = Server::start(Build::DEBIAN, "");
    let mut killed = Daemon::start(&server, "");
    assert!(definitions_of(killed.child.pid()) > 0);
    killed.child.end(Signal::KILL);

    let _next = Daemon::start(&server, "");
    assert_eq!(definitions_of(killed.child.pid()), 0);
    assert_eq!(definitions_of(survivor.daemon.child.pid()), survivors);
    survivor.track(|client| client.run("GET no")).1.assert_net(&[("no", 26)]);
}

#[test]
fn sigterm_sigint_and_sighup_leave_nothing_behind() {
    let server = Server::start(Build::DEBIAN, "");
    let socket = server.path("daemon.sock");
    for signal in [Signal::TERM, Signal::INT, Signal::HUP] {
        let mut daemon = Daemon::start(&server, &format!("--unix-socket {}", socket.display()));
        daemon.client().run("HOTKEYS START METRICS 1 CPU");
        assert!(daemon.child.end(signal).success());
        assert_eq!(
            (definitions_of(daemon.child.pid()), server.patched_bytes(), socket.exists()),
            (0, 0, false)
        );
    }
}

#[test]
fn a_server_under_seccomp_and_no_new_privileges_survives() {
    // The system calls that the kernel's own probe trampolines make.
    const URETPROBE: i64 = 335;
    const UPROBE: i64 = 336;
    for (wrapper, flags) in [("env", ""), ("env", "--no-uretprobe"), ("setarch --uname-2.6", "")] {
        let server = with_seccomp(&[URETPROBE, UPROBE], SeccompAction::KillProcess, || {
            Server::start(Build::DEBIAN, "")
        });
        let status = fs::read_to_string(format!("/proc/{}/status", server.child.pid())).unwrap();
        assert!(status.contains("Seccomp:\t2") && status.contains("NoNewPrivs:\t1"));

        let daemon =
            Daemon::attached(&mut under(wrapper, &Daemon::command(server.child.pid(), flags)));
        let mut admin = daemon.client();
        if wrapper != "env" {
            assert_eq!(
                admin.info("exit_probe"),
                "return-sites",
                "this kernel is not known to be safe"
            );
        }
        let (bytes, results) = admin.track("", || repeat(&mut server.client(), "GET key", 1000));
        results.assert_net(&[("key", bytes)]);
    }
}

#[test]
fn the_documented_capabilities_are_enough_and_all_of_them_are_needed() {
    const NEEDED: [&str; 4] = ["bpf", "perfmon", "sys_ptrace", "dac_read_search"];
    // As Debian runs it: under a user of its own.
    let folder = tempfile::tempdir().unwrap();
    let binary = folder.path().join("redis-server");
    hotkeys_tests::output_of(
        std::process::Command::new("install").arg(Build::DEBIAN.binary()).arg(&binary),
    );
    fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let wrapper = words("setpriv --reuid 65534 --regid 65534 --clear-groups");
    let server = Launch { binary, wrapper, ..Launch::of(Build::DEBIAN, "") }.start();
    let confined = |capabilities: &[&str], arguments: &str| {
        let (set, binary) = (capabilities.join(",+"), hotkeys_tests::hotkeys_binary());
        with_tracefs(&format!(
            "exec setpriv --no-new-privs --inh-caps -all --bounding-set -all,+{set} {} {arguments} --pid {}",
            binary.display(),
            server.child.pid()
        ))
    };

    let paranoia = fs::read_to_string("/proc/sys/kernel/perf_event_paranoid").unwrap();
    let extra: &[&str] =
        if paranoia.trim().parse::<i8>().unwrap() > 2 { &["sys_admin"] } else { &[] };
    let daemon =
        Daemon::attached(&mut confined(&[&NEEDED, extra].concat(), "serve --listen 127.0.0.1:0"));
    let mut admin = daemon.client();
    admin.track("", || server.client().run("GET no")).1.assert_net(&[("no", 26)]);
    assert!(admin.info("arming") == "fast" && admin.info("wire_hook") != "none");
    for missing in NEEDED {
        let others: Vec<&str> =
            NEEDED.into_iter().filter(|capability| *capability != missing).collect();
        let output = confined(&others, "doctor").output().unwrap();
        let findings = String::from_utf8_lossy(&output.stdout);
        assert!(
            !output.status.success() && findings.contains(&missing.to_uppercase()),
            "{findings}"
        );
    }
}

/// Before Linux 6.12 a trap waits for whoever is changing its probe. The guest runs this too.
#[test]
fn the_server_never_sleeps_on_a_probes_lock() {
    let Rig { admin, server, .. } =
        &mut Rig::around(Server::start(Build::DEBIAN, ""), "--max-overhead 20");
    let _load = Background::misses(server.port, "key");
    let read =
        |file: &str| fs::read_to_string(format!("/proc/{}/{file}", server.child.pid())).unwrap();
    let (mut looks, mut asleep) = (0, 0);
    // Under emulation, one round has too few looks to tell a share of 1%.
    while looks < 2000 {
        thread::scope(|scope| {
            // Windows that end, and sessions that stop with the probes in.
            let sessions = scope.spawn(|| {
                for millis in [1500, 20, 20, 20, 20, 20, 20, 20, 20] {
                    admin.track("", || thread::sleep(Duration::from_millis(millis)));
                }
            });
            while !sessions.is_finished() {
                looks += 1;
                asleep +=
                    u32::from(read("stat").contains(") D ") && read("stack").contains("uprobe"));
                thread::sleep(Duration::from_micros(500));
            }
        });
    }
    println!("asleep at {asleep} of {looks} looks");
    // Arming also takes the lock of the memory map, for microseconds.
    assert!(asleep * 100 <= looks, "asleep at {asleep} of {looks} looks");
}
