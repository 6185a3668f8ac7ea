//! The ways that servers are really set up.

use std::{fs, path::Path, process::Command};

use hotkeys_tests::{Build, Client, Daemon, Launch, Rig, Server, output_of, wait_for, wait_until};

use seccompiler::SeccompAction;

use crate::support::{assert_refuses, repeat, with_seccomp, words, write_file};

const PASSWORD: &str = "s3cret-of-the-server";

#[track_caller]
fn assert_tracks(admin: &mut Client, client: &mut Client) {
    let (bytes, results) = admin.track("", || repeat(client, "SET key value", 100));
    results.assert_net(&[("key", bytes)]);
}

#[test]
fn requirepass() {
    let server = Server::start(Build::DEBIAN, &format!("--requirepass {PASSWORD}"));
    let serve = |flags: &str| Daemon::command(server.child.pid(), flags);
    assert_refuses(&mut serve(""), &["needs a password", "--server-password-file"]);
    let refusal = assert_refuses(
        serve("").env("HOTKEYS_SERVER_PASSWORD", "mistaken"),
        &["refused the password"],
    );
    assert!(!refusal.contains("mistaken"));

    let file = write_file(&server, "password", format!("\u{feff}{PASSWORD}\r\n"));
    let daemon = Daemon::attached(
        serve(&format!("--server-password-file {file}")).env("HOTKEYS_LOG", "trace"),
    );
    let [mut admin, mut client] = [daemon.client(), server.client()];
    assert!(
        admin.attempt("HOTKEYS GET").value.error().starts_with("NOAUTH"),
        "the endpoint is as closed as the server"
    );
    for connection in [&mut admin, &mut client] {
        connection.run(&format!("AUTH {PASSWORD}"));
    }
    assert_tracks(&mut admin, &mut client);
    assert!(!daemon.child.log().contains(PASSWORD));
}

#[test]
fn the_documented_acl_is_enough_and_all_of_it_is_needed() {
    let manual =
        fs::read_to_string(hotkeys_tests::project_root().join("docs/deployment.md")).unwrap();
    let line = manual.lines().find(|line| line.contains("ACL SETUSER hotkeys")).unwrap();
    let grants: Vec<&str> = line.split(' ').filter(|word| word.starts_with('+')).collect();

    for build in [Build::REDIS_6_2, Build::DEBIAN, Build::VALKEY_9_1] {
        let server = hotkeys_tests::Cluster::single(build);
        let mut client = server.client();
        let mut serve_with = |grants: &[&str]| {
            client.run(&format!("ACL SETUSER hotkeys reset on >{PASSWORD} {}", grants.join(" ")));
            let mut serve =
                Daemon::command(server.child.pid(), "--server-user hotkeys --no-password");
            serve.env("HOTKEYS_SERVER_PASSWORD", PASSWORD);
            serve
        };
        // Without SELECT only the keys' databases are unknown.
        let needed = grants.iter().filter(|grant| build == Build::DEBIAN && **grant != "+select");
        for missing in needed {
            let others: Vec<&str> =
                grants.iter().copied().filter(|grant| grant != missing).collect();
            assert_refuses(&mut serve_with(&others), &["ACL denies", missing]);
        }
        let daemon = Daemon::attached(&mut serve_with(&grants));
        assert_tracks(&mut daemon.client(), &mut client);
    }
}

#[test]
fn tls_only() {
    let folder = tempfile::tempdir().unwrap();
    let [cert, key] =
        ["cert.pem", "key.pem"].map(|name| folder.path().join(name).display().to_string());
    let request =
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -days 1";
    output_of(
        Command::new("openssl").args(request.split(' ')).args(["-out", &cert, "-keyout", &key]),
    );

    for (asks_for_certificate, flags) in
        [("no", String::new()), ("yes", format!("--server-cert {cert} --server-key {key}"))]
    {
        let port = hotkeys_tests::free_port();
        let server = Server::start(
            Build::DEBIAN,
            &format!(
                "--port 0 --tls-port {port} --tls-cert-file {cert} --tls-key-file {key} --tls-ca-cert-file {cert} \
             --tls-auth-clients {asks_for_certificate}"
            ),
        );
        if !flags.is_empty() {
            assert_refuses(&mut Daemon::command(server.child.pid(), ""), &["TLS", "--server-cert"]);
        }
        let daemon = Daemon::start(&server, &flags);
        let cli = format!(
            "--tls --insecure --cert {cert} --key {key} -p {port} SET k {}",
            "v".repeat(100)
        );
        let mut admin = daemon.client();
        let (_, results) =
            admin.track("", || output_of(Command::new("redis-cli").args(cli.split(' '))));
        results.assert_net(&[("k", 133)]);
        assert!(admin.number("wire_bytes_in") > 128, "the wire carries the handshake too");
    }
}

#[test]
fn unix_socket_only() {
    let server = Server::start(Build::DEBIAN, "--port 0 --unixsocket server.sock");
    let daemon = Daemon::start(&server, "");
    assert_tracks(&mut daemon.client(), &mut Client::unix(&server.path("server.sock")).unwrap());
}

#[test]
fn in_namespaces_of_its_own_as_in_a_container() {
    for options in ["", "--port 0 --unixsocket /mnt/link/server.sock"] {
        // Its binary and its socket exist only in its own mount namespace, the socket behind a link.
        let script = r#"ip link set lo up; mount -t tmpfs none /mnt; ln -s /mnt /mnt/link; cp "$0" /mnt/redis-server; exec /mnt/redis-server "$@""#;
        let mut wrapper = words("unshare --mount --net --pid --fork --kill-child sh -c");
        wrapper.push(script.into());
        let server = Launch { wrapper, ..Launch::of(Build::DEBIAN, options) }.start();
        let children = format!("/proc/{0}/task/{0}/children", server.child.pid());
        let pid: u32 =
            wait_for("its pid", || fs::read_to_string(&children).ok()?.trim().parse().ok());

        let start = || Daemon::attached(&mut Daemon::command(pid, ""));
        // As systemd's RestrictSUIDSGID has it, and container runtimes that are older than the call.
        for errno in [libc::ENOSYS, libc::EPERM].into_iter().filter(|_| !options.is_empty()) {
            with_seccomp(&[libc::SYS_openat2], SeccompAction::Errno(errno as u32), start);
        }
        let daemon = start();
        let place = if options.is_empty() {
            format!("-p {}", server.port)
        } else {
            "-s /mnt/server.sock".into()
        };
        let cli = format!("--target {pid} --net --mount redis-cli {place} GET no");
        let (_, results) =
            daemon.client().track("", || output_of(Command::new("nsenter").args(cli.split(' '))));
        results.assert_net(&[("no", 26)]);
    }
}

#[test]
fn after_an_upgrade_has_replaced_or_deleted_the_binary() {
    let folder = tempfile::tempdir().unwrap();
    let binary = folder.path().join("redis-server");
    let install = |build: Build, path: &Path| {
        output_of(Command::new("install").arg(build.binary()).arg(path))
    };
    install(Build::DEBIAN, &binary);
    let server = Launch { binary: binary.clone(), ..Launch::of(Build::DEBIAN, "") }.start();

    install(Build::REDIS_6_2, &binary);
    let mut rig = Rig::around(server, "");
    assert_tracks(&mut rig.admin, &mut rig.client);
    fs::remove_file(binary).unwrap();
    let daemon = Daemon::start(&rig.server, "--no-tracefs");
    assert_tracks(&mut daemon.client(), &mut rig.client);
}

#[test]
fn servers_of_one_binary_are_kept_apart() {
    let [mut first, mut second] = [(); 2].map(|()| Rig::start(Build::DEBIAN));
    let bystander = Server::start(Build::DEBIAN, "");
    let Rig { admin, client, .. } = &mut first;
    let ((ours, (theirs, their_results)), results) = admin.track("", || {
        assert_eq!(bystander.patched_bytes(), 0);
        repeat(&mut bystander.client(), "GET third", 500);
        let theirs = second.track(|other| {
            repeat(client, "GET first", 500);
            repeat(other, "GET second", 500)
        });
        (client.sent + client.received, theirs)
    });
    results.assert_net(&[("first", ours)]);
    their_results.assert_net(&[("second", theirs)]);
    assert_eq!(admin.number("wire_bytes_in"), client.sent);
}

#[test]
fn snapshots_and_log_rewrites_during_tracking() {
    for flags in ["", "--no-uretprobe"] {
        let mut rig = Rig::around(
            Server::start(Build::DEBIAN, "--appendonly yes --rdb-key-save-delay 200"),
            flags,
        );
        rig.client.run("DEBUG POPULATE 1000");
        let (bytes, results) = rig.track(|client| {
            let mut bytes = 0;
            for (command, busy) in
                [("BGSAVE", "rdb_bgsave_in_progress"), ("BGREWRITEAOF", "aof_rewrite_in_progress")]
            {
                client.run(command);
                wait_until("the child to finish", || {
                    bytes += repeat(client, "INCR counter", 100);
                    client.number(busy) == 0
                });
            }
            bytes
        });
        results.assert_net(&[("counter", bytes)]);
        for status in ["rdb_last_bgsave_status", "aof_last_bgrewrite_status"] {
            assert_eq!(rig.client.info(status), "ok");
        }
        output_of(Command::new("redis-check-rdb").arg(rig.server.path("dump.rdb")));
    }
}
