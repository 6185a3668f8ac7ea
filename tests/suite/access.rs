//! Who gets in, and what gets out.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, PermissionsExt},
    process::Command,
};

use hotkeys_tests::{
    Build, Client, Daemon, Rig, Server, Value, hotkeys, hotkeys_binary, output_of, wait_until,
};

use crate::support::{HOSTILE_KEY, HOSTILE_TEXT, assert_refuses, write_file};

#[test]
fn a_password_guards_every_command() {
    let server = Server::start(Build::DEBIAN, "");
    let file = write_file(&server, "password", "\u{feff}open-sesame\r\n");
    let from_file = Daemon::start(&server, &format!("--password-file {file}"));
    let from_environment = Daemon::attached(
        Daemon::command(server.child.pid(), "").env("HOTKEYS_PASSWORD", "open-sesame"),
    );
    for (daemon, login) in [
        (&from_file, "AUTH open-sesame"),
        (&from_file, "AUTH default open-sesame"),
        (&from_environment, "HELLO 3 AUTH default open-sesame SETNAME me"),
    ] {
        let mut client = daemon.client();
        for wrong in
            ["AUTH open-sesam", "AUTH other open-sesame", "HELLO 3 AUTH default open-sesame!"]
        {
            assert!(client.attempt(wrong).value.error().starts_with("WRONGPASS"));
        }
        for line in [
            "HOTKEYS GET",
            "HOTKEYS START METRICS 1 CPU",
            "HOTKEYS WATCH START",
            "INFO",
            "PING",
            "HELLO 3",
        ] {
            assert!(client.attempt(line).value.error().starts_with("NOAUTH"), "{line}");
        }
        client.run(login);
        assert_eq!(client.run("HOTKEYS GET").value, Value::Nil);
    }
}

#[test]
fn spaces_around_a_password_are_named_and_do_not_keep_us_out() {
    for (password, file) in
        [("sesame", "sesame \n"), ("sesame", "\t sesame"), ("sesame ", "sesame \n")]
    {
        let server = Server::start(Build::DEBIAN, "");
        server.client().call(&["CONFIG", "SET", "requirepass", password]);
        let file = write_file(&server, "password", file);
        let daemon = Daemon::start(&server, &format!("--server-password-file {file}"));
        assert!(daemon.child.log().contains("a space before or after the password"));
        assert_eq!(daemon.client().call(&["AUTH", password]).raw, b"+OK\r\n");
        let pid = server.child.pid();
        output_of(&mut hotkeys(&format!("doctor --pid {pid} --server-password-file {file}")));
    }
}

#[test]
fn the_password_of_redis_cli_is_the_last_resort() {
    let server = Server::start(Build::DEBIAN, "--requirepass sesame");
    let serve = || Daemon::command(server.child.pid(), "");
    Daemon::attached(
        serve().env("REDISCLI_AUTH", "other").env("HOTKEYS_SERVER_PASSWORD", "sesame"),
    );
    let daemon = Daemon::attached(serve().env("REDISCLI_AUTH", "sesame"));
    let mut report = hotkeys(&format!("report --duration 100ms --endpoint {}", daemon.address));
    output_of(report.env("REDISCLI_AUTH", "sesame"));
}

#[test]
fn a_terminal_is_asked_for_a_password_that_is_needed_and_does_not_show_it() {
    let (open, guarded) =
        (Server::start(Build::DEBIAN, ""), Server::start(Build::DEBIAN, "--requirepass sesame"));
    let daemon =
        Daemon::attached(Daemon::command(open.child.pid(), "").env("HOTKEYS_PASSWORD", "sesame"));
    let tmux = |words: &[&str]| {
        let mut tmux = Command::new("tmux");
        output_of(tmux.args(["-f", "/dev/null", "-S"]).arg(open.path("tmux")).args(words))
    };
    let script = format!(
        "for source in '--pid {}' '--pid {}' '--endpoint {}'; do
            {} report --duration 100ms $source >/dev/null; echo exit $?; done; sleep 20",
        open.child.pid(),
        guarded.child.pid(),
        daemon.address,
        hotkeys_binary().display()
    );
    tmux(&["new-session", "-d", "sh", "-c", &script]);
    let screen = || tmux(&["capture-pane", "-p"]);
    for prompt in ["Password of the server:", "Password of the daemons:"] {
        wait_until(prompt, || screen().trim_end().ends_with(prompt));
        let terminal = tmux(&["display-message", "-p", "#{pane_tty}"]);
        wait_until("the echo to be off", || {
            output_of(Command::new("stty").args(["-a", "-F", terminal.trim()])).contains(" -echo ")
        });
        tmux(&["send-keys", "sesame", "Enter"]);
    }
    wait_until("three reports", || screen().matches("exit ").count() == 3);
    let screen = screen();
    tmux(&["kill-server"]);
    assert_eq!([screen.matches("exit 0").count(), screen.matches("Password").count()], [3, 2]);
    assert!(!screen.contains("sesame"), "{screen}");
}

#[test]
fn an_address_beyond_loopback_needs_a_password() {
    let server = Server::start(Build::DEBIAN, "");
    for flags in [
        "--listen 0.0.0.0:0",
        "--listen [::]:0 --no-password",
        "--listen 127.0.0.1:0 --metrics-listen 0.0.0.0:0",
    ] {
        let mut serve = hotkeys(&format!("serve --pid {} {flags}", server.child.pid()));
        assert_refuses(&mut serve, &["not a loopback address", "--password-file"]);
    }
}

#[test]
fn a_unix_socket_has_the_mode_asked_for_and_replaces_only_a_dead_one() {
    let server = Server::start(Build::DEBIAN, "");
    let path = server.path("daemon.sock");
    let serve = |flags: &str| {
        hotkeys(&format!(
            "serve --pid {} --unix-socket {} {flags}",
            server.child.pid(),
            path.display()
        ))
    };
    for (flags, mode) in [("", 0o600), ("--unix-socket-mode 660", 0o660)] {
        let mut daemon = Daemon::attached(&mut serve(flags));
        assert_eq!(
            daemon.child.log().matches("serving HOTKEYS").count(),
            1,
            "no TCP port is opened"
        );
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, mode);
        assert_refuses(&mut serve(""), &["in use"]);
        Client::unix(&path).unwrap().run("HOTKEYS GET");
        daemon.child.end(rustix::process::Signal::KILL);
    }
    fs::remove_file(&path).unwrap();
    fs::write(&path, "precious").unwrap();
    assert_refuses(&mut serve(""), &["in use"]);
    assert_eq!(fs::read(&path).unwrap(), b"precious");
}

#[test]
fn an_http_request_is_dropped_before_anything_runs() {
    let Rig { admin, daemon, .. } = &mut Rig::start(Build::DEBIAN);
    for method in ["POST", "GET", "PUT"] {
        let mut browser = daemon.client();
        browser.send_raw(
            format!(
                "{method} / HTTP/1.1\r\nHost: localhost\r\n\r\nHOTKEYS START METRICS 1 CPU\r\n"
            )
            .as_bytes(),
        );
        assert_eq!(browser.rest(), b"");
    }
    assert_eq!(admin.run("HOTKEYS GET").value, Value::Nil);
}

#[test]
fn words_that_errors_repeat_are_escaped() {
    let Rig { admin, .. } = &mut Rig::start(Build::DEBIAN);
    for words in [&[HOSTILE_KEY, b"value"][..], &[b"HOTKEYS", HOSTILE_KEY]] {
        let error = admin.call(words).value;
        assert!(
            error.error().contains(HOSTILE_TEXT) && !error.error().contains("value"),
            "{error:?}"
        );
    }
}

/// The mappings of the process's memory that hold `text`. One of them is the ring, which
/// still has all that the probe has sent.
fn mappings_with(pid: u32, text: &[u8]) -> Vec<String> {
    let memory = File::open(format!("/proc/{pid}/mem")).unwrap();
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    let holds = |line: &&str| {
        let mut bounds = line.split([' ', '-']).map(|hex| u64::from_str_radix(hex, 16));
        let (start, end) = (bounds.next().unwrap().unwrap(), bounds.next().unwrap().unwrap());
        let mut bytes = vec![0; if line.contains(" r") { (end - start) as usize } else { 0 }];
        memory.read_exact_at(&mut bytes, start).is_ok()
            && bytes.windows(text.len()).any(|window| window == text)
    };
    maps.lines().filter(|line| !line.contains('/')).filter(holds).map(String::from).collect()
}

#[test]
fn values_never_reach_the_daemon() {
    const VALUE: &str = "q7-stored-x3";
    let server = Server::start(Build::DEBIAN, "");
    let daemon =
        Daemon::attached(Daemon::command(server.child.pid(), "").env("HOTKEYS_LOG", "trace"));
    let (mut admin, mut client) = (daemon.client(), server.client());
    admin.track("", || {
        for line in [
            "SET visible-key V",
            "GET visible-key",
            "MSET a V b V",
            "HSET h V V",
            "XREAD COUNT V STREAMS s V",
            "AUTH V",
        ] {
            client.attempt(&line.replace('V', VALUE));
        }
        client.call(&["EVAL", "return redis.call('SET', 'c', ARGV[1])", "0", VALUE]);
    });
    admin.run("HOTKEYS DETAIL");
    assert!(mappings_with(daemon.child.pid(), b"visible-key").concat().contains("bpf-map"));
    assert_eq!(mappings_with(daemon.child.pid(), VALUE.as_bytes()), [""; 0]);
    assert!(!daemon.child.log().contains(VALUE) && !daemon.child.log().contains("visible-key"));
}
