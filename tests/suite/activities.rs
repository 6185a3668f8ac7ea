//! What the main thread spends its CPU on. Each load does mostly one thing, and the truth is the
//! thread's CPU time, as the scheduler counts it, and the server's own counters.

use std::{fs, path::Path, process::Command, sync::Arc, time::Instant};

use hotkeys::{
    activity::{Activity, Clock, Profile},
    probe::Image,
    server::process::Process,
};
use hotkeys_tests::{
    Build, Daemon, Launch, PATIENCE, Server, encode, free_port, output_of, wait_until,
};

use crate::support::repeat;

mod reported;

/// Of the main thread, in nanoseconds.
fn cpu_time(server: &Server) -> u64 {
    let stats = fs::read_to_string(format!("/proc/{}/schedstat", server.child.pid())).unwrap();
    stats.split(' ').next().unwrap().parse().unwrap()
}

fn connect_for_each_request(server: &Server) {
    let mut clients: [_; 20] = std::array::from_fn(|_| server.client());
    clients.iter_mut().for_each(|client| _ = client.send(["GET k"]));
    clients.iter_mut().for_each(|client| _ = client.receive());
}

/// A server that also listens for TLS, and what runs `redis-benchmark` there with the given load.
fn server_with_tls(build: Build) -> (Server, impl Fn(&str)) {
    let folder = tempfile::tempdir().unwrap();
    let [cert, key] = ["cert", "key"].map(|name| folder.path().join(name).display().to_string());
    let request =
        format!("req -x509 -newkey rsa:2048 -nodes -subj /CN=test -out {cert} -keyout {key}");
    output_of(Command::new("openssl").args(request.split(' ')));
    let port = free_port();
    let tls = format!("--tls-port {port} --tls-cert-file {cert} --tls-key-file {key}");
    let benchmark = move |load: &str| {
        let words = format!("--tls --insecure -p {port} -c 1 {load}");
        output_of(Command::new("redis-benchmark").args(words.split(' ')));
    };
    (Server::start(build, &format!("{tls} --tls-auth-clients no")), benchmark)
}

/// The clock alone, at a rate that needs only short loads.
struct Clocked {
    server: Server,
    clock: Clock,
}

impl Clocked {
    fn new(server: Server) -> Self {
        let process = Arc::new(Process::open(server.child.pid() as i32).unwrap());
        Self { clock: Clock::open(&process, &Image::of(&process).unwrap()).unwrap(), server }
    }

    /// Takes short steps until one returns false. The load waits while the ticks are read, so that
    /// none is lost, however busy the machine is.
    fn measure_while(&mut self, mut step: impl FnMut(&Server) -> bool) -> Measured {
        let (mut profile, before, since) =
            (Profile::default(), cpu_time(&self.server), Instant::now());
        self.clock.start(500).unwrap();
        while step(&self.server) {
            profile += self.clock.take();
            assert!(since.elapsed() < PATIENCE);
        }
        self.clock.stop();
        profile += self.clock.take();
        Measured { profile, cpu_time: cpu_time(&self.server) - before }
    }

    /// Repeats `step` for a quarter of a second of the server's CPU time.
    fn measure<T>(&mut self, mut step: impl FnMut(&Server) -> T) -> Measured {
        let end = cpu_time(&self.server) + 250_000_000;
        self.measure_while(|server| {
            step(server);
            cpu_time(server) < end
        })
    }

    fn churn(&mut self) -> Measured {
        self.measure(connect_for_each_request)
    }
}

#[derive(Debug)]
struct Measured {
    profile: Profile,
    cpu_time: u64,
}

impl Measured {
    fn of(&self, activity: Activity) -> u64 {
        self.profile.0[activity as usize]
    }

    fn total(&self) -> u64 {
        self.profile.0.iter().sum()
    }

    fn percent(&self, activity: Activity) -> u64 {
        self.of(activity) * 100 / self.total()
    }

    #[track_caller]
    fn assert_led_by(&self, leader: Activity) {
        let most = Activity::ALL.into_iter().max_by_key(|&activity| self.of(activity));
        assert_eq!(most, Some(leader), "{self:?}");
    }
}

fn plain_reads(clocked: &mut Clocked) {
    let mut client = clocked.server.client();
    let measured = clocked.measure(|_| client.run("GET k"));
    measured.assert_led_by(Activity::Network);
    let absent = [Activity::Eviction, Activity::Connections, Activity::Persistence];
    assert!(absent.iter().all(|&activity| measured.percent(activity) < 3), "{measured:?}");
}

fn deep_script(clocked: &mut Clocked) {
    // Each of the two levels holds a buffer of 8 KiB on the stack.
    const SCRIPT: &str =
        "string.gsub('a', 'a', function() for i=1,9999 do string.format('%f',i) end end)";
    let mut client = clocked.server.client();
    let measured = clocked.measure(|_| client.call(&["EVAL", SCRIPT, "0"]));
    assert!(measured.of(Activity::Commands) * 10 > measured.cpu_time * 6, "{measured:?}");
}

fn append_only_file(clocked: &mut Clocked) {
    let mut client = clocked.server.client();
    client.run("CONFIG SET appendonly yes");
    wait_until("the first rewrite", || client.number("aof_rewrite_in_progress") == 0);
    let request = encode(&["SET", "k", &"v".repeat(20_000)]);
    let measured = clocked.measure(|_| client.exchange(&request));
    assert!(measured.percent(Activity::Persistence) >= 10, "{measured:?}");
}

fn each_load_is_named(build: Build) {
    let mut clocked =
        Clocked::new(Server::start(build, "--appendfsync always --auto-aof-rewrite-percentage 0"));
    plain_reads(&mut clocked);
    deep_script(&mut clocked);
    append_only_file(&mut clocked);
}

#[test]
fn reads_scripts_and_the_aof_are_named_on_an_old_stripped_build() {
    each_load_is_named(Build::REDIS_6_2.stripped());
}

#[test]
fn reads_scripts_and_the_aof_are_named_on_a_new_stripped_build() {
    each_load_is_named(Build::REDIS_8_10.stripped());
}

/// A large reply is gathered in frames that are larger than a tick's copy of the stack.
#[test]
fn encrypting_large_replies_is_no_handshake() {
    let (server, benchmark) = server_with_tls(Build::VALKEY_8_1);
    server.client().call(&["SET", "big", &"v".repeat(100_000)]);
    let measured = Clocked::new(server).measure(|_| benchmark("-n 200 GET big"));
    measured.assert_led_by(Activity::Network);
    assert!(measured.percent(Activity::Connections) < 25, "{measured:?}");
}

/// A server on a copy of the host's C library, which `alter` may change first.
fn server_on_own_libc(copy: &Path, alter: impl FnOnce(&mut [u8])) -> Server {
    let maps = |pid: u32| fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    let ours = maps(std::process::id());
    let original = ours.split_whitespace().find(|word| word.ends_with("/libc.so.6")).unwrap();
    let mut bytes = fs::read(original).unwrap();
    // Another build id makes it another file than those whose tables other tests have read.
    let note = bytes.windows(8).position(|window| window == b"\x03\0\0\0GNU\0").unwrap();
    bytes[note + 8..note + 16].copy_from_slice(&fastrand::u64(..).to_le_bytes());
    alter(&mut bytes);
    fs::write(copy, bytes).unwrap();
    let wrapper =
        vec!["env".into(), format!("LD_LIBRARY_PATH={}", copy.parent().unwrap().display())];
    let server = Launch { wrapper, ..Launch::of(Build::DEBIAN, "") }.start();
    assert!(maps(server.child.pid()).contains(copy.to_str().unwrap()));
    server
}

#[test]
fn a_library_that_an_upgrade_deleted_is_still_followed() {
    let folder = tempfile::tempdir().unwrap();
    let libc = folder.path().join("libc.so.6");
    let server = server_on_own_libc(&libc, |_| ());
    fs::remove_file(libc).unwrap();
    Clocked::new(server).churn().assert_led_by(Activity::Connections);
}

/// As musl is built.
#[test]
fn a_library_without_unwind_tables_is_stepped_over() {
    let folder = tempfile::tempdir().unwrap();
    let server = server_on_own_libc(&folder.path().join("libc.so.6"), |bytes| {
        let name = bytes.windows(10).rposition(|window| window == b".eh_frame\0").unwrap();
        bytes[name] = b'_';
    });
    let measured = Clocked::new(server).churn();
    measured.assert_led_by(Activity::Connections);
    assert!(measured.percent(Activity::Other) < 15, "{measured:?}");
}

#[test]
fn the_probes_own_time_is_left_out() {
    let mut clocked = Clocked::new(Server::start(Build::DEBIAN, ""));
    let mut client = clocked.server.client();
    for flags in ["", "--no-uretprobe"] {
        let daemon = Daemon::start(&clocked.server, flags);
        let mut measure = || {
            let mut batches = 0..50;
            clocked.measure_while(|_| {
                repeat(&mut client, "GET k", 1000);
                batches.next().is_some()
            })
        };
        let untracked = measure().cpu_time;
        let (tracked, _) = daemon.client().track("", measure);
        let traps = tracked.cpu_time - untracked;
        assert!(tracked.total() < untracked + traps / 3, "{tracked:?} {untracked}");
    }
}
