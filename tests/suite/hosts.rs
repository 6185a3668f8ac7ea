//! `--all`. Each test has a sandbox, in which there are no servers but its own.

use std::{fs, process::Command};

use hotkeys_tests::{
    Build, Child, Client, Launch, Results, Sandbox, Server, Value, fixtures, output_of, wait_for,
    wait_until,
};
use rustix::process::Signal;
use serde_json::Value as Json;

use crate::support::{assert_refuses, repeat};

fn listed(admin: &mut Client) -> Vec<Value> {
    admin.run("HOTKEYS SERVERS").value.list().to_vec()
}

fn entry(admin: &mut Client, server: &Server) -> Value {
    let is_it = |entry: &Value| entry["name"].text() == server.port.to_string();
    wait_for("the server to be listed", || listed(admin).into_iter().find(is_it))
}

#[test]
fn three_builds_are_followed_through_a_start_a_restart_and_a_stop() {
    let sandbox = Sandbox::start();
    let first = sandbox.server(Build::REDIS_6_2, "");
    let daemon = sandbox.daemon("--forget-after 3s");
    let mut servers =
        [first, sandbox.server(Build::REDIS_8_6, ""), sandbox.server(Build::VALKEY_9_1, "")];
    let mut admins = servers.each_ref().map(|server| daemon.client_for(&server.port.to_string()));

    // All at once, and each with a key of its own.
    admins.iter_mut().for_each(|admin| drop(admin.run("HOTKEYS START METRICS 1 NET")));
    let bytes = servers.each_ref().map(|it| it.client().run(&format!("GET {}", it.port)).bytes);
    for ((server, admin), bytes) in servers.iter_mut().zip(&mut admins).zip(bytes) {
        assert_eq!(admin.info("session_state"), "active", "another's restart has ended it");
        sandbox.enter(|| server.restart());
        let pid = server.client().number("process_id");
        wait_until("the successor", || admin.number("observed_pid") == pid);
        assert_eq!(admin.info("session_state"), "server-exited");
        Results::get(admin).assert_net(&[(&server.port.to_string(), bytes)]);
        admin.track("", || server.client().run("GET no")).1.assert_net(&[("no", 26)]);
    }
    let mut lister = daemon.client();
    assert_eq!(listed(&mut lister).len(), 3);

    for (server, admin) in servers.iter_mut().zip(&mut admins) {
        server.child.end(Signal::TERM);
        wait_until("the exit to be noticed", || admin.try_info("attached") != Some("1".into()));
    }
    wait_until("them to be forgotten", || listed(&mut lister).is_empty());
    assert!(admins[0].attempt("HOTKEYS GET").value.error().contains("is gone"));
    wait_until("their threads and probes to go", || {
        fs::read_dir(format!("/proc/{}/task", daemon.child.pid())).unwrap().count() == 2
            && !daemon.child.descriptors().concat().contains("map_id")
    });
}

#[test]
fn each_server_has_its_own_credentials_and_a_refused_one_holds_up_no_other() {
    let sandbox = Sandbox::start();
    let [by_user, by_default, open, unknown, mut stopped] = [
        "--user ops on >first +@all --requirepass other",
        "--requirepass second",
        "",
        "--requirepass third",
        "",
    ]
    .map(|options| sandbox.server(Build::DEBIAN, options));
    stopped.child.signal(Signal::STOP);
    let file = sandbox.path("credentials");
    let lines =
        format!("{} ops first\n{} default second\n* nopass\n", by_user.port, by_default.port);
    fs::write(&file, lines).unwrap();
    let flags = format!("--server-credentials {}", file.display());
    sandbox.enter(|| {
        let mut serve = sandbox.hotkeys(&format!("serve --all --listen 127.0.0.1:0 {flags}"));
        assert_refuses(&mut serve, &["passwords of their own", "--no-password"])
    });

    let daemon = sandbox.daemon(&format!("{flags} --no-password"));
    for server in [&by_user, &by_default, &open] {
        daemon.client_for(&server.port.to_string());
    }
    for (server, reason) in [(&unknown, "needs a password"), (&stopped, "stopped by a signal")] {
        let entry = entry(&mut daemon.client(), server);
        assert!(entry["problem"].text().contains(reason) && entry["attached"].integer() == 0);
    }
    stopped.child.signal(Signal::CONT);
    daemon.client_for(&stopped.port.to_string());
}

#[test]
fn libraries_choose_a_server_by_database_or_by_user() {
    let sandbox = Sandbox::start();
    let one = sandbox.server(Build::DEBIAN, "");
    let password = sandbox.path("password");
    fs::write(&password, "sesame").unwrap();
    let daemon = sandbox.daemon(&format!("--password-file {}", password.display()));
    let logged_in = || {
        let mut client = daemon.client();
        client.run("AUTH sesame");
        client
    };
    let mut early = logged_in();
    early.track("", || one.client().run("GET one"));

    // The same port in another network, and a server with only a unix socket.
    let mut twin = Launch::of(Build::DEBIAN, &format!("--port {} --bind 0.0.0.0", one.port));
    twin.wrapper = ["unshare", "--net"].map(String::from).into();
    let _twin = sandbox.enter(|| twin.start());
    let socket = sandbox.path("server.sock").display().to_string();
    let _unix = sandbox.server(Build::DEBIAN, &format!("--port 0 --unixsocket {socket}"));
    let two = sandbox.server(Build::DEBIAN, "");
    let mut admin = logged_in();
    wait_until("all four", || listed(&mut admin).len() == 4);
    let names: Vec<String> = listed(&mut admin).iter().map(|entry| entry["name"].text()).collect();
    assert!(names.contains(&socket), "{names:?}");
    assert!(names.iter().any(|name| name.starts_with(&format!("{}@", one.port))), "{names:?}");

    assert_eq!(Results::get(&mut early).by_net()[0].0, "one");
    assert!(admin.attempt("HOTKEYS GET").value.error().contains(&two.port.to_string()));
    assert!(admin.attempt("SELECT 1").value.error().contains("HOTKEYS SERVERS"));
    let wrong = daemon.client().attempt(&format!("AUTH {} wrong", two.port));
    assert!(wrong.value.error().starts_with("WRONGPASS"));
    admin.run(&format!("SELECT {}", two.port));
    wait_until("the last", || admin.number("attached") == 1);
    admin.track("", || two.client().run("GET two"));

    for (server, key) in [(&one, "one"), (&two, "two")] {
        let (ours, theirs) = (daemon.port(), server.port);
        for url in [
            format!("redis://default:sesame@127.0.0.1:{ours}/{theirs}"),
            format!("redis://{theirs}:sesame@127.0.0.1:{ours}"),
        ] {
            let cli = output_of(Command::new("redis-cli").args(["-u", &url, "HOTKEYS", "GET"]));
            assert!(cli.contains(&format!("by-net-bytes\n{key}\n")), "{cli}");
            let mut rust = redis::Client::open(&*url).unwrap().get_connection().unwrap();
            let results = redis::HotkeysCommands::hotkeys_get(&mut rust).unwrap().unwrap();
            assert_eq!(results.by_net_bytes.unwrap()[0].key, key);
            if key == "two" {
                let code = "import redis, sys; print(redis.from_url(sys.argv[1]).hotkeys_get())";
                let mut python = Command::new("python3");
                python.args(["-B", "-c", code, &url]).env("PYTHONPATH", fixtures().join("python"));
                assert!(output_of(&mut python).contains("'two'"));
            }
        }
    }
}

#[test]
fn a_report_covers_servers_that_come_and_go_here_or_through_a_daemon() {
    let sandbox = Sandbox::start();
    let mut report = sandbox.hotkeys("report --all --duration 100ms");
    let nothing = sandbox.enter(|| report.output().unwrap());
    assert!(String::from_utf8_lossy(&nothing.stderr).contains("no Redis or Valkey server"));

    let mut leaving = sandbox.server(Build::DEBIAN, "");
    let guarded = sandbox.server(Build::DEBIAN, "--requirepass secret");
    let daemon = sandbox.daemon("");
    let sources = [
        ("--all".into(), "".into()),
        (format!("--endpoint {}", daemon.address), format!("{}/", daemon.address)),
    ];
    let reports = sources.map(|(source, prefix): (String, String)| {
        let mut report = sandbox.hotkeys(&format!("report --json --duration 2m {source}"));
        report.env("HOTKEYS_LOG", "hotkeys::engine::link=info");
        let log = sandbox.path(&format!("report{}.log", prefix.len()));
        let child = sandbox.enter(|| Child::spawn(&mut report, &log));
        wait_until("tracking", || child.log().contains("tracking for 120 s"));
        (child, prefix)
    });
    let left = repeat(&mut leaving.client(), "GET left", 10);
    leaving.child.end(Signal::TERM);
    let coming = sandbox.server(Build::VALKEY_9_1, "");
    daemon.client_for(&coming.port.to_string());
    wait_until("the new server", || reports[0].0.log().contains("observing Valkey"));
    let came = repeat(&mut coming.client(), "GET came", 20);

    for (mut child, prefix) in reports {
        assert!(child.end(Signal::INT).success());
        let log = child.log();
        let report: Json = serde_json::from_str(&log[log.find("\n{").unwrap()..]).unwrap();
        let find = |list: &str, name: &str| {
            let mut rows = report[list].as_array().unwrap().iter();
            rows.find(|row| row["name"] == name).unwrap_or_else(|| panic!("no {name} in {log}"))
        };
        let name = |server: &Server| format!("{prefix}{}", server.port);
        for (key, server, bytes) in [("left", &leaving, left), ("came", &coming, came)] {
            assert_eq!(find("keys", key)["bytes"], bytes);
            assert_eq!(find("keys", key)["nodes"][0], name(server));
        }
        assert_eq!(find("nodes", &name(&coming))["up"], true);
        for (server, reason) in [(&leaving, "has exited"), (&guarded, "needs a password")] {
            assert!(find("nodes", &name(server))["error"].as_str().unwrap().contains(reason));
        }
    }
}

#[test]
fn top_shows_every_server() {
    let sandbox = Sandbox::start();
    let servers = [0, 1].map(|_| sandbox.server(Build::DEBIAN, ""));
    let tmux = |words: &[&str]| {
        let mut tmux = sandbox.command("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S"]).arg(sandbox.path("tmux")).args(words);
        sandbox.enter(|| output_of(&mut tmux))
    };
    let top = format!("{} top --all", hotkeys_tests::hotkeys_binary().display());
    tmux(&["new-session", "-d", "-x", "160", "-y", "50", &top]);
    wait_until("both keys, each with its server", || {
        let screen = tmux(&["capture-pane", "-p"]);
        let shown = servers.iter().zip(["alpha", "beta"]).filter(|(server, key)| {
            server.client().run(&format!("GET {key}"));
            screen.lines().any(|line| line.contains(key) && line.contains(&server.port.to_string()))
        });
        shown.count() == 2
    });
}
