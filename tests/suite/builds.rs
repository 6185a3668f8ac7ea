//! Servers that are built, linked or set up unlike the usual ones, and what attaching costs them.

use std::{fs, path::Path, process::Command};

use hotkeys_tests::{
    Build, Child, Client, Cluster, Launch, Rig, Server, encode, hotkeys, load::Background,
    output_of, project_root,
};

use crate::support::{assert_refuses, words, write_file};

#[track_caller]
fn assert_exact(rig: &mut Rig) {
    let set = format!("SET k {}", "v".repeat(50_000));
    let (bytes, results) = rig.track(|client| client.run(&set).bytes + client.run("GET k").bytes);
    results.assert_net(&[("k", bytes)]);
}

/// Like musl's, this allocator gives no more room than was asked for.
#[test]
fn learning_needs_no_spare_room_from_the_allocator() {
    let wrapper = words("env LD_PRELOAD=libc_malloc_debug.so.0 MALLOC_CHECK_=3");
    let mut rig = Rig::around(Launch { wrapper, ..Launch::of(Build::REDIS_6_2, "") }.start(), "");
    assert_eq!(rig.client.info("mem_allocator"), "libc");
    let maps = fs::read_to_string(format!("/proc/{}/maps", rig.server.child.pid())).unwrap();
    assert!(maps.contains("libc_malloc_debug"));
    assert_exact(&mut rig);
}

#[test]
fn a_static_and_stripped_server_is_found_without_its_pid() {
    let server = Server::start(Build::VALKEY_9_0, "");
    let findings = output_of(&mut hotkeys(&format!("doctor --server-port {}", server.port)));
    assert!(findings.contains("Valkey 9.0") && !findings.contains("inlined"), "{findings}");
}

/// With enough I/O threads, all of its output is in chunks and even short strings are not copied.
#[test]
fn valkey_9_0_0_is_exact_on_the_strings_that_it_does_not_count() {
    let mut rig = Rig::around(Server::start(Build::VALKEY_9_0, "--io-threads 2"), "");
    rig.client.run("CONFIG SET min-io-threads-avoid-copy-reply 2");
    assert_exact(&mut rig);
    rig.client.run(&format!("SET short {}", "v".repeat(300)));
    let (bytes, results) =
        rig.track(|client| crate::support::repeat(client, "MGET short short", 500));
    results.assert_net(&[("short", bytes)]);
}

#[test]
fn valkey_9_0_0_with_many_io_threads_is_refused_with_a_cure_that_works() {
    let server = Server::start(Build::VALKEY_9_0, "--io-threads 7");
    let mut report = hotkeys(&format!("report --pid {}", server.child.pid()));
    assert_refuses(&mut report, &["seven I/O threads", "min-io-threads-avoid-copy-reply to 0"]);
    server.client().run("CONFIG SET min-io-threads-avoid-copy-reply 0");
    assert_exact(&mut Rig::around(server, ""));
}

#[test]
fn nameless_clones_are_probed_and_inlined_copies_are_told_of() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("redis-server");
    for linking in ["-rdynamic", "-static"] {
        let source = project_root().join("tests/fixtures/copies.c");
        output_of(Command::new("gcc").args(["-O2", "-s", linking, "-o"]).args([&program, &source]));
        let outline = Child::spawn(&mut Command::new(&program), &folder.path().join("log"));
        let output = hotkeys(&format!("doctor --pid {}", outline.pid())).output().unwrap();
        let findings = String::from_utf8(output.stdout).unwrap();
        assert!(findings.contains("and 4 other functions"), "{findings}");
        assert!(findings.contains("unblockClient() inlined in 1 of"), "{findings}");
        assert_eq!(findings.matches("inlined in").count(), 1, "{findings}");
    }
}

#[test]
fn redis_5_and_6_take_the_credentials_that_they_know() {
    let server = Server::start(Build::REDIS_5_0, "--requirepass secret");
    let flags = format!("--server-password-file {}", write_file(&server, "password", "secret"));
    let named = format!("report --pid {} {flags} --server-user me", server.child.pid());
    assert_refuses(&mut hotkeys(&named), &["too old to have users", "--server-user"]);
    let mut rig = Rig::around(server, &flags);
    rig.client.run("AUTH secret");
    rig.admin.run("AUTH secret");
    assert_exact(&mut rig);

    let server = Server::start(Build::REDIS_6_0, "");
    let flags = add_user(&server, "");
    let report = format!("report --pid {} {flags}", server.child.pid());
    assert_refuses(&mut hotkeys(&report), &["Redis 6.0", "+client|id +client|list"]);
    add_user(&server, " +client|id +client|list");
    let mut rig = Rig::around(server, &flags);
    rig.admin.run("AUTH secret");
    assert_exact(&mut rig);
}

/// Gives a user the documented rights and `more`, and returns the flags to log in with.
fn add_user(server: &Server, more: &str) -> String {
    const RIGHTS: &str =
        "+ping +echo +info +command +client|info +select +multi +exec +cluster|nodes";
    server.client().run(&format!("ACL SETUSER watcher on >secret {RIGHTS}{more}"));
    let file = write_file(server, "password", "secret");
    format!("--server-user watcher --server-password-file {file}")
}

#[test]
fn attaching_leaves_nothing_in_the_acl_log_or_the_error_statistics() {
    for server in [
        Server::start(Build::VALKEY_9_1, "--databases 2"),
        Server::start(Build::DEBIAN, "--maxmemory 1"),
        Cluster::single(Build::DEBIAN),
    ] {
        let (flags, mut client) = (add_user(&server, ""), server.client());
        client.run("CONFIG SET requirepass other");
        let mut rig = Rig::around(server, &flags);
        rig.admin.run("AUTH secret");
        rig.track(|_| client.run("GET k")).1.assert_net(&[("k", 25)]);
        assert_eq!(client.run("ACL LOG").raw, b"*0\r\n");
        assert_eq!(client.run("INFO errorstats").value.text().trim(), "# Errorstats");
    }
}

fn fill_until_it_evicts(client: &mut Client) {
    let value = "v".repeat(100);
    for batch in (0..).step_by(200) {
        client.pipeline(
            (batch..batch + 200).map(|key| encode(&["SET", &format!("key:{key}"), &value])),
        );
        if batch % 2000 == 0 && client.number("evicted_keys") > 0 {
            return;
        }
    }
}

#[test]
fn attaching_to_a_full_cache_evicts_few_keys() {
    let newer = [Build::REDIS_7_4, Build::REDIS_8_10, Build::VALKEY_8_1, Build::VALKEY_9_1];
    for build in [Build::REDIS_5_0, Build::REDIS_6_2, Build::DEBIAN].into_iter().chain(newer) {
        let server = Server::start(build, "--maxmemory 8mb --maxmemory-policy allkeys-lru");
        if build.at_least(7, 0) {
            // The server's own histogram for each command that is new to it would hide our buffers.
            server.client().run("CONFIG SET latency-tracking no");
        }
        // Keys are evicted before a command, so a busy server evicts for the shortest-lived buffer.
        let load = Background::misses(server.port, "absent");
        let mut client = server.client();
        fill_until_it_evicts(&mut client);
        let before = client.number("evicted_keys");
        let daemon = hotkeys_tests::Daemon::start(&server, "");
        let evicted = client.number("evicted_keys") - before;
        load.finish();
        // This one also keeps the description of every command, once it has been asked for.
        let most = if build == Build::VALKEY_9_1 { 3000 } else { 1000 };
        assert!(evicted < most, "{} evicted {evicted}", build.name);
        if build.at_least(7, 0) && build.name.starts_with("redis") {
            // Each would have its histogram. Three are this test's own.
            let used = client.run("INFO commandstats").value.text();
            assert!(used.matches("cmdstat_").count() <= 3 + 5, "{used}");
        }

        // The command table came in pieces.
        let (bytes, results) =
            daemon.client().track("", || client.run("ZUNIONSTORE sum 1 part").bytes);
        results.assert_split(&["sum", "part"], bytes);
        // No transaction was tried out.
        let queue = || ["MULTI", "GET no", "GET no", "EXEC"].map(|line| client.run(line));
        daemon.client().track("", queue).1.assert_net(&[("no", 2 * (26 + 9))]);
        // Where a client's name is was not tried out.
        client.run("CLIENT SETNAME web");
        let mut watcher = daemon.client();
        watcher.run("HOTKEYS WATCH START");
        client.run("GET k");
        assert!(watcher.run("HOTKEYS WATCH GET").value.text().contains(r#""name":"web""#));
    }
}

#[test]
fn a_binary_that_overlayfs_has_copied_up_is_refused_with_that_cause() {
    let folder = tempfile::tempdir().unwrap();
    // The layers are on a tmpfs, since the folder may be on an overlay itself.
    let script = r#"mount -t tmpfs none "$0" && mkdir "$0/lower" "$0/upper" "$0/work" "$0/merged" &&
        cp "$1" "$0/lower/redis-server" && shift &&
        mount -t overlay none -o "lowerdir=$0/lower,upperdir=$0/upper,workdir=$0/work" "$0/merged" &&
        exec "$0/merged/redis-server" "$@""#;
    let wrapper = ["unshare", "--mount", "sh", "-c", script, folder.path().to_str().unwrap()];
    let server =
        Launch { wrapper: wrapper.map(String::from).into(), ..Launch::of(Build::DEBIAN, "") }
            .start();
    let pid = server.child.pid();
    output_of(&mut hotkeys(&format!("doctor --pid {pid}")));

    std::os::unix::fs::chown(Path::new(&format!("/proc/{pid}/exe")), Some(1), None).unwrap();
    assert_refuses(
        &mut hotkeys(&format!("report --pid {pid}")),
        &["copy-up", "restart the server"],
    );
}
