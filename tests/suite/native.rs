//! Our replies against those of the command built into Redis 8.6, byte for byte.

use hotkeys_tests::{Build, Client, Cluster, Results, Rig, Server, Value};

const REFUSED: [&str; 34] = [
    "HOTKEYS",
    "HOTKEYS nosuch",
    "HOTKEYS nosuch more",
    "HOTKEYS GET more",
    "HOTKEYS STOP more",
    "HOTKEYS RESET more",
    "HOTKEYS HELP more",
    "HOTKEYS START",
    "HOTKEYS START METRICS",
    "HOTKEYS START COUNT 1 METRICS 1 CPU",
    "HOTKEYS START METRICS 0",
    "HOTKEYS START METRICS 3 CPU NET CPU",
    "HOTKEYS START METRICS x CPU",
    "HOTKEYS START METRICS 1",
    "HOTKEYS START METRICS 2 CPU",
    "HOTKEYS START METRICS 2 CPU cpu",
    "HOTKEYS START METRICS 2 NET net",
    "HOTKEYS START METRICS 1 RAM",
    "HOTKEYS START METRICS 1 CPU NET",
    "HOTKEYS START METRICS 1 CPU COUNT",
    "HOTKEYS START METRICS 1 CPU COUNT 0",
    "HOTKEYS START METRICS 1 CPU COUNT 65",
    "HOTKEYS START METRICS 1 CPU COUNT +5",
    "HOTKEYS START METRICS 1 CPU COUNT 05",
    "HOTKEYS START METRICS 1 CPU DURATION -1",
    "HOTKEYS START METRICS 1 CPU DURATION 1.5",
    "HOTKEYS START METRICS 1 CPU SAMPLE 0",
    "HOTKEYS START METRICS 1 CPU SAMPLE 2147483648",
    "HOTKEYS START METRICS 1 CPU SLOTS 0",
    "HOTKEYS START METRICS 1 CPU SLOTS 2 1",
    "HOTKEYS START METRICS 1 CPU SLOTS 1 16384",
    "HOTKEYS START METRICS 1 CPU SLOTS 2 7 7",
    "HOTKEYS START METRICS 1 CPU SLOTS 1 7 SLOTS 1 8",
    "HOTKEYS START METRICS 1 CPU NOSUCH 1",
];

/// The reply with every time in it, which no two runs share, set to 0.
fn without_times(raw: &[u8]) -> String {
    let text = String::from_utf8_lossy(raw);
    let mut is_time = false;
    let lines = text.split("\r\n").map(|line| {
        if line.starts_with(|first: char| first.is_ascii_lowercase()) && line.contains('-') {
            is_time = line.ends_with("-us") || line.ends_with("-ms");
        }
        if is_time && line.starts_with(':') { ":0" } else { line }
    });
    lines.collect::<Vec<_>>().join("\r\n")
}

struct Pair {
    ours: Client,
    theirs: Client,
}

impl Pair {
    #[track_caller]
    fn agree(&mut self, line: &str) -> Value {
        let (ours, theirs) = (self.ours.attempt(line), self.theirs.attempt(line));
        assert_eq!(without_times(&ours.raw), without_times(&theirs.raw), "{line}");
        ours.value
    }

    fn agree_on_session(&mut self, options: &str, traffic: &[&str]) {
        self.agree(&format!("hotkeys start {options}"));
        for line in ["HOTKEYS START METRICS 1 CPU", "HOTKEYS START", "HOTKEYS RESET", "HOTKEYS GET"]
        {
            self.agree(line);
        }
        traffic.iter().for_each(|line| drop(self.theirs.attempt(line)));
        for line in ["HOTKEYS GET", "HOTKEYS STOP", "HOTKEYS STOP", "HOTKEYS GET"] {
            self.agree(line);
        }
    }
}

/// Both watch the same server, so they see the same commands.
fn compare(server: Server, sessions: &[(&str, &[&str])]) {
    let rig = Rig::around(server, "");
    for hello in ["HELLO 2", "HELLO 3"] {
        let mut pair = Pair { ours: rig.daemon.client(), theirs: rig.server.client() };
        let [ours, theirs] =
            [&mut pair.ours, &mut pair.theirs].map(|client| client.run(hello).value);
        assert!(ours.pairs().map(|(name, _)| name).eq(theirs.pairs().map(|(name, _)| name)));

        for line in ["HOTKEYS RESET", "HOTKEYS GET", "HOTKEYS STOP"] {
            pair.agree(line);
        }
        REFUSED.iter().for_each(|line| assert!(pair.agree(line).error().starts_with("ERR")));
        sessions.iter().for_each(|(options, traffic)| pair.agree_on_session(options, traffic));
    }
}

const SLOW_ON_ONE_KEY: &[&str] = &["SETRANGE key 1000000 v", "DEL key"];

#[test]
fn replies_agree_outside_a_cluster() {
    compare(
        Server::start(Build::REDIS_8_6, ""),
        &[
            ("METRICS 2 CPU NET", SLOW_ON_ONE_KEY),
            ("METRICS 1 CPU COUNT 1 COUNT 64 DURATION 1000", SLOW_ON_ONE_KEY),
            (
                "METRICS 2 RAM NET",
                &["SET a 12345", "GET a", "GET b", "LPUSH a x", "SETEX ccc 100 v", "PING", "GET"],
            ),
            // No keys, as ours would count them all on so calm a server and theirs none.
            ("METRICS 2 NET CPU SAMPLE 2147483647", &["PING"]),
        ],
    );
}

#[test]
fn replies_agree_in_a_cluster() {
    // "key" is in slot 12539 and "other" is not.
    let traffic = &["SETRANGE key 1000000 v", "DEL key", "GET other"];
    compare(
        Cluster::single(Build::REDIS_8_6),
        &[
            ("METRICS 1 NET", traffic),
            ("METRICS 2 CPU NET SLOTS 5 12540 3 12539 1 12538", traffic),
            ("METRICS 2 CPU NET SLOTS 1 12539 SAMPLE 2147483647", &["GET other"]),
        ],
    );
}

#[test]
fn the_handshake_agrees() {
    let rig = Rig::start(Build::REDIS_8_6);
    let mut pair = Pair { ours: rig.daemon.client(), theirs: rig.server.client() };
    let lines = "PING;PING a;PING a b;ECHO a;ECHO;SELECT 3;SELECT -1;SELECT x;AUTH a;AUTH default a;AUTH a b;\
        AUTH a b c;HELLO 4;HELLO x;HELLO 3 AUTH a;CLIENT;CLIENT nosuch;CLIENT GETNAME;CLIENT SETNAME a;\
        CLIENT GETNAME;CLIENT SETNAME;CLIENT SETINFO LIB-NAME a;CLIENT SETINFO a b;QUIT";
    lines.split(';').for_each(|line| drop(pair.agree(line)));

    for request in [
        &b"*x\r\n"[..],
        b"*1\r\nx\r\n",
        b"*1\r\n$-1\r\n",
        b"\"a\r\n",
        b"*0\r\n\r\nping\r\nquit\r\n",
    ] {
        let [ours, theirs] = [rig.daemon.client(), rig.server.client()].map(|mut client| {
            client.send_raw(request);
            client.rest()
        });
        assert_eq!(ours, theirs);
    }
}

#[test]
fn transactions_agree() {
    let rig = Rig::start(Build::REDIS_8_6);
    let mut pair = Pair { ours: rig.daemon.client(), theirs: rig.server.client() };
    let lines = "EXEC;DISCARD;MULTI a;EXEC a;MULTI;EXEC;\
        MULTI;HOTKEYS START METRICS 1 NET;DISCARD;HOTKEYS GET;\
        MULTI;HOTKEYS START METRICS 1 NET;HOTKEYS START;PING a b;HOTKEYS STOP;HOTKEYS GET;EXEC;\
        MULTI;HOTKEYS RESET;ECHO;EXEC;MULTI;HOTKEYS RESET;HOTKEYS nosuch;EXEC;\
        MULTI;HOTKEYS RESET;HOTKEYS GET more;EXEC;MULTI;HOTKEYS RESET;EXEC a;EXEC;HOTKEYS GET;\
        MULTI;MULTI;CLIENT SETNAME a;SELECT 1;CLIENT GETNAME;EXEC;MULTI;DISCARD a;EXEC;MULTI;QUIT";
    lines.split(';').for_each(|line| drop(pair.agree(line)));

    let mut client = rig.daemon.client();
    client.run("MULTI");
    let large = "x".repeat(200_000);
    let answers: Vec<_> = (0..6).map(|_| client.call(&["ECHO", &large]).value).collect();
    assert!(answers[5].error().contains("over 1 MiB"));
    assert!(client.attempt("EXEC").value.error().starts_with("EXECABORT"));
}

/// The differences that the documentation lists.
#[test]
fn durations_and_sampled_values_differ_on_purpose() {
    let Rig { admin, client, .. } = &mut Rig::start(Build::REDIS_8_6);
    for duration in ["0", "1000001"] {
        let start = format!("HOTKEYS START METRICS 1 CPU DURATION {duration}");
        assert!(client.attempt(&start).value.error().contains("DURATION"));
        admin.run(&start);
        admin.run("HOTKEYS STOP");
    }
    client.run("HOTKEYS START METRICS 1 NET SAMPLE 4");
    let (bytes, ours) = admin.track("SAMPLE 4", || crate::support::repeat(client, "GET k", 4000));
    crate::support::assert_within(20, ours.net("k"), bytes);
    crate::support::assert_within(20, Results::get(client).net("k"), bytes / 4);
}
