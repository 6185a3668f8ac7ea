//! The endpoint's limits: past each comes a quick error, in bounded memory.

use hotkeys_tests::{Build, Client, Daemon, Rig, Server, wait_until};

fn refusal(daemon: &Daemon, request: &[u8]) -> String {
    let mut client = daemon.client();
    client.send_raw(request);
    String::from_utf8(client.rest()).unwrap()
}

#[test]
fn oversized_and_nested_requests_are_refused_without_being_read() {
    let Rig { admin, daemon, .. } = &mut Rig::start(Build::DEBIAN);
    let many_words = format!("*16000\r\n{}", "$20\r\n01234567890123456789\r\n".repeat(11_000));
    for (request, error) in [
        (&b"*1000000\r\n"[..], "invalid multibulk length"),
        (b"*1\r\n$1000000000\r\n", "invalid bulk length"),
        (many_words.as_bytes(), "invalid bulk length"),
        (b"*1\r\n*1\r\n*1\r\n", "expected '$', got '*'"),
        (&[b'a'; 270_000], "too big inline request"),
    ] {
        assert_eq!(refusal(daemon, request), format!("-ERR Protocol error: {error}\r\n"));
    }
    admin.run("PING");
}

#[test]
fn before_auth_the_limits_are_tighter() {
    let server = Server::start(Build::DEBIAN, "");
    let daemon =
        Daemon::attached(Daemon::command(server.child.pid(), "").env("HOTKEYS_PASSWORD", "secret"));
    assert!(refusal(&daemon, b"*17\r\n").contains("invalid multibulk length"));
    assert!(refusal(&daemon, b"*1\r\n$20000\r\n").contains("invalid bulk length"));
    assert_eq!(refusal(&daemon, b""), "", "a client that never logs in is dropped");
}

#[test]
fn connections_and_watches_are_limited_and_their_places_come_back() {
    let Rig { admin, daemon, .. } = &mut Rig::start(Build::DEBIAN);
    let mut others: Vec<Client> = (1..64).map(|_| daemon.client()).collect();
    let watching = others.iter_mut().map(|client| client.attempt("HOTKEYS WATCH START").raw);
    assert_eq!(watching.filter(|reply| reply == b"+OK\r\n").count(), 4);
    assert_eq!(refusal(daemon, b""), "-ERR max number of clients reached\r\n");
    drop(others);
    wait_until("the places", || {
        admin.number("connected_clients") == 1 && admin.info("probe_state") == "detached"
    });
    daemon.client().run("PING");
}

#[test]
fn a_client_that_does_not_read_is_dropped() {
    let Rig { admin, daemon, .. } = &mut Rig::start(Build::DEBIAN);
    let before = daemon.child.kilobytes("RssAnon");
    let (mut deaf, requests) = (daemon.client(), b"HOTKEYS HELP\r\n".repeat(10_000));
    // Their replies would take a gigabyte.
    deaf.run("PING");
    (0..100).take_while(|_| deaf.try_send_raw(&requests).is_ok()).for_each(drop);
    wait_until("it to be dropped", || {
        assert!(daemon.child.kilobytes("RssAnon") < before + 4096);
        admin.number("connected_clients") == 1
    });
}

#[test]
fn a_watch_whose_client_falls_silent_ends_and_takes_its_probes() {
    let Rig { admin, daemon, server, .. } = &mut Rig::start(Build::DEBIAN);
    let mut silent = daemon.client();
    silent.run("HOTKEYS WATCH START");
    assert!(server.patched_bytes() > 0);
    assert_eq!(silent.rest(), b"");
    wait_until("the probes to go", || admin.info("probe_state") == "detached");
    assert_eq!(server.patched_bytes(), 0);
}
