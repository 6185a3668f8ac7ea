//! The daemon outlives whatever happens to the server.

use std::{process::Command, thread};

use hotkeys_tests::{
    Build, Client, Daemon, Launch, Results, Rig, Sandbox, Server, hotkeys_binary, output_of,
    wait_until,
};
use rustix::process::Signal;

#[test]
fn results_outlive_a_crash_and_the_next_server_is_learned_afresh() {
    let Rig { admin, client, daemon, server } = &mut Rig::start(Build::DEBIAN);
    let _bystander = Server::start(Build::DEBIAN, "");
    admin.run("HOTKEYS START METRICS 2 CPU NET");
    let bytes = client.run("GET before").bytes;
    server.child.end(Signal::KILL);
    wait_until("the session to stop", || admin.info("session_state") == "server-exited");
    Results::get(admin).assert_net(&[("before", bytes)]);
    assert!(admin.attempt("HOTKEYS START METRICS 1 CPU").value.error().contains("not attached"));

    server.launch = Launch::of(Build::VALKEY_9_1, "");
    server.restart();
    daemon.await_attached_to(server.child.pid());
    assert_eq!(admin.info("observed_server"), "Valkey 9.1.2");
    assert_eq!(
        admin.run("HOTKEYS DETAIL BY NET").value.list()[0]["commands"].list()[0].text(),
        "get"
    );
    admin.track("", || server.client().run("GET no")).1.assert_net(&[("no", 26)]);
}

#[test]
fn a_crash_is_noticed_while_a_snapshots_child_holds_our_connection() {
    // The child ends with the sandbox.
    let sandbox = Sandbox::start();
    let mut server = sandbox.server(Build::DEBIAN, "--rdb-key-save-delay 1000000");
    let serve = || sandbox.hotkeys("serve --listen 127.0.0.1:0");
    let daemon = sandbox.enter(|| Daemon::attached(&mut serve()));
    let (mut admin, mut client) = (daemon.client(), server.client());
    client.run("DEBUG POPULATE 1000");
    admin.run("HOTKEYS START METRICS 1 NET");
    client.run("BGSAVE");
    server.child.signal(Signal::STOP);
    wait_until("a request that will never be answered", || has_unread_input(server.port));
    server.child.end(Signal::KILL);
    wait_until("the session to stop", || admin.info("session_state") == "server-exited");
    assert_eq!(admin.number("attached"), 0);

    sandbox.enter(|| server.restart());
    wait_until("the successor", || admin.number("attached") == 1);
    admin.track("", || server.client().run("GET no")).1.assert_net(&[("no", 26)]);
    // Nor is the orphan taken for a second server.
    sandbox.enter(|| Daemon::attached(&mut serve()));
}

fn has_unread_input(port: u16) -> bool {
    let sockets = output_of(Command::new("ss").args(["-Htn", &format!("sport = :{port}")]));
    sockets.lines().any(|line| line.split_whitespace().nth(1) != Some("0"))
}

#[test]
fn a_server_that_restarts_under_the_same_pid_is_learned_afresh() {
    let Rig { admin, client, server, .. } = &mut Rig::start(Build::DEBIAN);
    admin.run("HOTKEYS START METRICS 1 NET");
    client.send(["DEBUG RESTART"]);
    wait_until("the session to stop", || admin.info("session_state") == "server-exited");
    wait_until("the new image", || admin.number("attached") == 1);
    admin.track("", || server.client().run("GET no")).1.assert_net(&[("no", 26)]);
}

#[test]
fn another_server_that_is_given_the_old_pid_is_left_alone() {
    // In a pid namespace, where the next pid can be chosen.
    let script = r#"ip link set lo up
        up() { until redis-cli -p $1 PING >/dev/null 2>&1; do sleep 0.05; done; }
        "$SERVER" --port 7000 --save '' >/dev/null & old=$!; up 7000
        "$HOTKEYS" serve --pid $old 2>log & daemon=$!
        until grep -q observing log; do kill -0 $daemon || exit 1; sleep 0.05; done
        kill -STOP $daemon; kill -9 $old; wait $old
        echo $((old - 1)) >/proc/sys/kernel/ns_last_pid
        "$SERVER" --port 7001 --save '' >/dev/null & new=$!; up 7001
        [ $new = $old ] && echo recycled
        kill -CONT $daemon
        redis-cli -p 6479 HOTKEYS START METRICS 1 NET; sleep 1; redis-cli -p 6479 INFO | grep ^attached
        redis-cli -p 7001 INFO commandstats | grep -c echo
        kill $daemon; wait $daemon"#;
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new("unshare");
    command.args(["--pid", "--fork", "--kill-child", "--mount-proc", "--net", "sh", "-c", script]);
    let printed = output_of(
        command
            .env("SERVER", Build::DEBIAN.binary())
            .env("HOTKEYS", hotkeys_binary())
            .current_dir(&folder),
    );
    assert!(
        printed.starts_with("recycled\nERR not attached") && printed.ends_with("attached:0\r\n0\n"),
        "{printed}"
    );
}

/// Every command must be answered while the server answers none.
fn assert_answers(admin: &mut Client) {
    Results::get(admin).assert_net(&[("no", 26)]);
    for line in [
        "INFO",
        "HOTKEYS STOP",
        "HOTKEYS GET",
        "HOTKEYS START METRICS 1 NET",
        "HOTKEYS STOP",
        "HOTKEYS RESET",
    ] {
        admin.run(line);
    }
}

#[test]
fn a_stopped_or_busy_server_does_not_hang_the_endpoint() {
    let Rig { admin, client, server, .. } =
        &mut Rig::around(Server::start(Build::DEBIAN, "--busy-reply-threshold 50"), "");
    admin.run("HOTKEYS START METRICS 1 NET");
    client.run("GET no");
    server.child.signal(Signal::STOP);
    assert_answers(admin);
    assert_eq!(server.patched_bytes(), 0);
    server.child.signal(Signal::CONT);

    admin.run("HOTKEYS START METRICS 1 NET");
    client.run("GET no");
    let mut other = server.client();
    client.send_raw(&hotkeys_tests::encode(&["EVAL", "while true do end", "1", "stuck"]));
    wait_until("the script to run", || other.attempt("PING").raw.starts_with(b"-BUSY"));
    assert_answers(admin);
    other.run("SCRIPT KILL");
    client.receive();
    admin.track("", || client.run("GET no")).1.assert_net(&[("no", 26)]);
    assert_eq!(admin.number("lost_commands"), 0);
}

#[test]
fn a_server_that_cannot_answer_at_first_is_waited_for() {
    let assert_waits = |server: &mut Server, cause: &str, cure: &mut dyn FnMut(&mut Server)| {
        let daemon = Daemon::listening(&mut Daemon::command(server.child.pid(), ""));
        let mut admin = daemon.client();
        wait_until(cause, || {
            admin.attempt("HOTKEYS START METRICS 1 NET").value.error().contains(cause)
        });
        assert_eq!([admin.run("HOTKEYS GET").raw, admin.run("HOTKEYS STOP").raw], [b"$-1\r\n"; 2]);
        cure(server);
        daemon.await_attached_to(server.child.pid());
    };

    let mut server = Server::start(Build::DEBIAN, "--maxclients 1");
    let mut only_client = Some(server.client());
    only_client.as_mut().unwrap().run("PING");
    assert_waits(&mut server, "maxclients", &mut |_| only_client = None);

    let mut server = Server::start(Build::DEBIAN, "");
    server.child.signal(Signal::STOP);
    assert_waits(&mut server, "stopped", &mut |server| server.child.signal(Signal::CONT));

    let mut client = server.client();
    client.run("DEBUG POPULATE 200000");
    client.run("SAVE");
    server.launch.options =
        "--key-load-delay 1000 --loading-process-events-interval-bytes 1024".into();
    server.restart();
    assert_waits(&mut server, "loading", &mut |server| {
        server.launch.options.clear();
        server.restart();
    });
}

#[test]
fn losing_the_control_connection_does_not_end_the_session() {
    let Rig { admin, client, .. } = &mut Rig::start(Build::DEBIAN);
    let (_, results) = admin.track("", || {
        client.run("CONFIG SET maxclients 1");
        assert_eq!(client.run("CLIENT KILL TYPE normal").value.integer(), 1);
        wait_until("an attempt to reconnect", || client.number("rejected_connections") > 0);
        client.run("GET no");
        client.run("CONFIG SET maxclients 100");
        wait_until("the daemon to reconnect", || client.number("connected_clients") == 2);
    });
    results.assert_net(&[("no", 26)]);
    wait_until("the problem to clear", || admin.info("observed_problem").is_empty());
}

#[test]
fn a_thousand_sessions_and_many_admins_leak_nothing() {
    let Rig { admin, client, daemon, server } = &mut Rig::start(Build::DEBIAN);
    let mut cycle =
        |times: usize| {
            for round in 0..times {
                admin.run("HOTKEYS START METRICS 2 CPU NET");
                client.pipeline((0..20).map(|key| {
                    hotkeys_tests::encode(&["GET", &format!("{round}:{key}:{:500}", "")])
                }));
                admin.run("HOTKEYS STOP");
                admin.run("HOTKEYS RESET");
            }
        };
    let contend = |seed: u64| {
        let lines = [
            "START METRICS 1 CPU",
            "START METRICS 1 NET SAMPLE 9",
            "STOP",
            "GET",
            "DETAIL",
            "RESET",
            "WATCH START",
            "WATCH GET",
        ];
        let (mut random, mut admin) = (fastrand::Rng::with_seed(seed), daemon.client());
        (0..100).for_each(|_| {
            drop(admin.attempt(&format!("HOTKEYS {}", random.choice(lines).unwrap())))
        });
    };
    let crowd = || {
        thread::scope(|scope| (0..8).for_each(|seed| drop(scope.spawn(move || contend(seed)))));
        let mut last = daemon.client();
        last.run("HOTKEYS STOP");
        wait_until("the crowd to leave", || {
            last.number("connected_clients") == 2 && last.number("watches") == 0
        });
        (daemon.child.descriptors().len(), daemon.child.kilobytes("RssAnon"))
    };

    cycle(20);
    let (descriptors, memory) = crowd();
    cycle(1000);
    let (descriptors_after, memory_after) = crowd();
    assert_eq!(descriptors_after, descriptors, "maps, links and events are descriptors too");
    // Keeping the sessions' keys alone would take ten times this.
    assert!(memory_after < memory + 1024, "{memory} kB became {memory_after} kB");
    assert_eq!(server.patched_bytes(), 0);
}
