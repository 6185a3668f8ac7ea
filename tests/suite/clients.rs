//! The clients that people use, in both protocols.

use std::process::Command;

use hotkeys_tests::{Build, Rig, fixtures, output_of, project_root};
use redis::{Commands, HotkeysCommands, HotkeysOptions};

#[test]
fn redis_cli_names_the_key_that_redis_benchmark_hammers() {
    let rig = Rig::start(Build::DEBIAN);
    for protocol in ["-2", "-3"] {
        let cli = |line: &str| {
            output_of(
                Command::new("redis-cli")
                    .args([protocol, "-p", &rig.daemon.port().to_string()])
                    .args(line.split(' ')),
            )
        };
        assert_eq!(cli("HOTKEYS START METRICS 2 CPU NET"), "OK\n");
        output_of(Command::new("redis-benchmark").args([
            "-p",
            &rig.server.port.to_string(),
            "-n",
            "2000",
            "-q",
            "GET",
            "hot",
        ]));
        let words = cli("HOTKEYS GET").split_whitespace().collect::<Vec<_>>().join(" ");
        let bytes = 2000 * "*2\r\n$3\r\nGET\r\n$3\r\nhot\r\n$-1\r\n".len();
        assert!(words.ends_with(&format!("by-net-bytes hot {bytes}")), "{words}");
        assert!(cli("HOTKEYS HELP").contains("\nDETAIL "));
        assert_eq!(cli("HOTKEYS STOP"), "OK\n");
    }
}

#[test]
fn the_redis_crate_parses_our_replies() {
    let rig = Rig::start(Build::DEBIAN);
    let connect = |port: u16, protocol: &str| {
        redis::Client::open(format!("redis://127.0.0.1:{port}/2?protocol={protocol}"))
            .unwrap()
            .get_connection()
            .unwrap()
    };
    for protocol in ["resp2", "resp3"] {
        let (mut daemon, mut server) =
            (connect(rig.daemon.port(), protocol), connect(rig.server.port, protocol));
        assert!(daemon.hotkeys_get().unwrap().is_none());
        daemon
            .hotkeys_start(HotkeysOptions::new_with_cpu().and_net().with_count(5).unwrap())
            .unwrap();
        server.set::<_, _, ()>("k", "v".repeat(100)).unwrap();
        assert!(daemon.hotkeys_stop().unwrap());

        let results = daemon.hotkeys_get().unwrap().unwrap();
        let hottest = &results.by_net_bytes.unwrap()[0];
        assert_eq!(
            (hottest.key.as_str(), hottest.value, results.tracking_active),
            ("k", 133, false)
        );
        daemon.hotkeys_reset().unwrap();
    }
}

#[test]
fn redis_py_parses_our_replies() {
    let rig = Rig::start(Build::DEBIAN);
    let mut python = Command::new("python3");
    python
        .arg("-B")
        .arg(project_root().join("tests/fixtures/redis_py.py"))
        .env("PYTHONPATH", fixtures().join("python"));
    let printed =
        output_of(python.args([rig.daemon.port(), rig.server.port].map(|port| port.to_string())));
    assert_eq!(printed, "RESP2 k 133\nRESP3 k 133\n");
}

#[test]
fn redis_pys_default_pipeline_is_a_transaction() {
    let rig = Rig::start(Build::DEBIAN);
    let code = "import redis, sys; pipeline = redis.Redis('127.0.0.1', int(sys.argv[1])).pipeline(); \
        print(pipeline.execute_command('HOTKEYS', 'START', 'METRICS', 1, 'CPU').ping().execute())";
    let mut python = Command::new("python3");
    python.args(["-B", "-c", code, &rig.daemon.port().to_string()]);
    assert_eq!(output_of(python.env("PYTHONPATH", fixtures().join("python"))), "[b'OK', True]\n");
}

#[test]
fn requests_may_be_inline_pipelined_or_trickled() {
    let Rig { admin, .. } = &mut Rig::start(Build::DEBIAN);
    admin.send_raw(b"hotkeys start metrics 1 'net'\nCLIENT MAINT_NOTIFICATIONS ON\r\nCOMMAND DOCS\r\nCLIENT ID\r\n");
    for byte in b"*2\r\n$7\r\nHOTKEYS\r\n$4\r\nSTOP\r\nQUIT\r\n" {
        admin.send_raw(&[*byte]);
    }
    let unknown = "-ERR unknown subcommand 'MAINT_NOTIFICATIONS'. Try CLIENT HELP.";
    assert_eq!(
        String::from_utf8(admin.rest()).unwrap(),
        format!("+OK\r\n{unknown}\r\n*0\r\n:1\r\n+OK\r\n+OK\r\n")
    );
}
