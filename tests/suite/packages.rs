//! The product as it is shipped, installed outside the checkout.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use hotkeys_tests::{
    Build, Child, Daemon, Podman, Server, fixtures, output_of, project_root, wait_until,
};
use serde_json::{Value as Json, json};

/// A path that `cargo xtask test` provides.
fn provided(variable: &str) -> PathBuf {
    env::var_os(variable).expect("run `cargo xtask test packages`").into()
}

fn package(extension: &str) -> PathBuf {
    let mut files =
        fs::read_dir(provided("HOTKEYS_PACKAGES")).unwrap().map(|entry| entry.unwrap().path());
    files.find(|file| file.extension().is_some_and(|found| found == extension)).unwrap()
}

fn assert_does_the_main_job(binary: &Path) {
    let server = Server::start(Build::DEBIAN, "");
    let mut serve = Command::new(binary);
    serve.args(["serve", "--listen", "127.0.0.1:0", "--pid", &server.child.pid().to_string()]);
    let daemon = Daemon::attached(serve.current_dir("/").env_clear());
    daemon.client().track("", || server.client().run("GET no")).1.assert_net(&[("no", 26)]);
}

/// With dpkg, but into a folder and a database of the test's own.
fn install_deb() -> tempfile::TempDir {
    let root = tempfile::tempdir().unwrap();
    let database = root.path().join("var/lib/dpkg");
    fs::create_dir_all(database.join("updates")).unwrap();
    fs::write(database.join("status"), "").unwrap();
    let mut dpkg = Command::new("dpkg");
    dpkg.arg("--root").arg(root.path()).args(["--log", "/dev/null", "--install"]);
    output_of(dpkg.arg(package("deb")));
    root
}

#[test]
fn from_the_deb() {
    let root = install_deb();
    let usr = root.path().join("usr");
    assert_does_the_main_job(&usr.join("bin/hotkeys"));
    let page = output_of(
        Command::new("man")
            .arg("-M")
            .arg(usr.join("share/man"))
            .arg("hotkeys-serve")
            .env("LC_ALL", "C"),
    );
    assert!(page.contains("--max-overhead"), "{page}");
    let complete = "source $0; COMP_WORDS=(hotkeys doc); COMP_CWORD=1; _hotkeys hotkeys doc hotkeys; echo $COMPREPLY";
    let completions = usr.join("share/bash-completion/completions/hotkeys");
    assert_eq!(output_of(Command::new("bash").args(["-c", complete]).arg(completions)), "doctor\n");
}

#[test]
fn the_deb_is_clean_under_lintian() {
    let mut lintian = Command::new("lintian");
    assert_eq!(output_of(lintian.args(["--fail-on", "error,warning"]).arg(package("deb"))), "");
}

/// Units for a machine that starts nothing by itself. A call that our filter denies ends the daemon.
const TEST_UNITS: [(&str, &str); 5] = [
    ("default.target", "[Unit]\nDefaultDependencies=no"),
    ("basic.target", "[Unit]\nDefaultDependencies=no"),
    ("sysinit.target", "[Unit]\nDefaultDependencies=no"),
    (
        "hotkeys@.service.d/test.conf",
        "[Service]\nStandardOutput=append:/log\nSystemCallErrorNumber=",
    ),
    (
        "redis-server.service",
        "[Service]\nUser=65534\nRuntimeDirectory=redis\nStandardOutput=null\nExecStart=@/usr/bin/redis-check-rdb \
         redis-server --port 0 --unixsocket /run/redis/redis-server.sock --unixsocketperm 700",
    ),
];

#[test]
fn the_unit_runs_under_systemd_for_a_server_with_only_a_unix_socket() {
    let (podman, installed) = (Podman::start(), install_deb());
    let (root, units) = (podman.sandbox.path("root"), installed.path().join("lib/systemd/system"));
    for (name, text) in TEST_UNITS {
        fs::create_dir_all(units.join(name).parent().unwrap()).unwrap();
        fs::write(units.join(name), text).unwrap();
    }
    // The machine's own programs, with ours among them, and none of its settings.
    let script = r#"mkdir -p "$0" && cd "$0" && mkdir -p etc usr var/tmp && touch etc/machine-id &&
        ln -s usr/bin usr/sbin usr/lib usr/lib64 . && mount -t overlay -o "lowerdir=$1/usr:/usr" none usr &&
        { mountpoint -q /sys/kernel/tracing || mount -t tracefs none /sys/kernel/tracing; }"#;
    let mut prepare = podman.sandbox.command("sh");
    podman
        .sandbox
        .enter(|| output_of(prepare.args(["-c", script]).args([&root, installed.path()])));
    let machine = format!(
        "--tty --systemd always --stop-signal KILL --cap-add all --security-opt seccomp=unconfined \
         --security-opt apparmor=unconfined --volume /sys/kernel/tracing:/sys/kernel/tracing \
         --volume {}:/units --env SYSTEMD_UNIT_PATH=/units --env SYSTEMD_GENERATOR_PATH=/none \
         --rootfs {} /lib/systemd/systemd",
        units.display(),
        root.display()
    );
    let systemd = podman.run_until("machine", &machine, "Startup finished");
    let inside = |line: &str| podman.run(&format!("exec machine {line}"));
    let log = || fs::read_to_string(root.join("log")).unwrap_or_default();

    inside("systemctl start redis-server");
    wait_until("the server's socket", || inside("ls /run/redis").contains(".sock"));
    inside("systemctl start hotkeys@redis-server hotkeys@all");
    wait_until("both daemons", || {
        assert!(!log().contains("hotkeys: "), "{}", log());
        log().matches("serving HOTKEYS").count() == 2 && log().matches("observing").count() == 2
    });
    for instance in ["redis-server", "all"] {
        let socket = format!("/run/hotkeys/{instance}.sock");
        assert_tracks_by_cli(
            |line| inside(&format!("redis-cli -s {socket} {line}")),
            |line| inside(&format!("redis-cli -s /run/redis/redis-server.sock {line}")),
        );
        // A watch uses all that a session does not.
        inside(&format!("hotkeys report --duration 300ms --endpoint {socket}"));
        let info = inside(&format!("redis-cli -s {socket} INFO"));
        assert!(
            info.contains("max_overhead_percent:5.00") && info.contains("arming:fast"),
            "{info}"
        );
    }
    assert!(!log().contains("WARN") && !log().contains("ERROR"), "{}", log());
    assert!(!systemd.log().contains("/units/"), "{}", systemd.log());
    inside("systemctl stop hotkeys@redis-server hotkeys@all");
    assert_eq!(log().matches("removing the probes").count(), 2);
}

#[track_caller]
fn assert_tracks_by_cli(daemon: impl Fn(&str) -> String, server: impl Fn(&str) -> String) {
    assert_eq!(daemon("HOTKEYS START METRICS 1 NET"), "OK\n");
    server("GET no");
    assert_eq!(daemon("HOTKEYS STOP"), "OK\n");
    let results = daemon("HOTKEYS GET");
    assert!(results.ends_with("by-net-bytes\nno\n26\n"), "{results}");
}

/// Podman with our image, and with a server of another user in each of the named containers.
fn with_containers(names: &[&str]) -> (Podman, Vec<Child>) {
    let podman = Podman::start();
    podman.load(&package("tar"));
    podman.import_redis();
    let server = "--user 999 --env LC_ALL=C localhost/redis /usr/bin/redis-server";
    let servers =
        names.iter().map(|name| podman.run_until(name, server, "eady to accept")).collect();
    (podman, servers)
}

#[test]
fn from_the_image_with_the_fewest_privileges() {
    const NEEDED: [&str; 3] = ["SYS_ADMIN", "SYS_PTRACE", "DAC_READ_SEARCH"];
    let (podman, _servers) = with_containers(&["carts", "sessions"]);
    let with = |capabilities: &[&str]| {
        format!(
            "--pid host --read-only --security-opt no-new-privileges --security-opt \
             apparmor=unconfined --cap-drop all --cap-add {} localhost/hotkeys:{}",
            capabilities.join(","),
            env!("CARGO_PKG_VERSION")
        )
    };
    let daemon = podman.run_until("hotkeys", &with(&NEEDED), "serving HOTKEYS");
    wait_until("both servers", || daemon.log().matches("observing").count() == 2);
    let cli =
        |container: &str, line: &str| podman.in_network_of(container, &format!("redis-cli {line}"));
    let by_name = |name: &str, line: &str| {
        cli("hotkeys", &format!("-p 6479 --user {name} --pass any {line}"))
    };
    assert_tracks_by_cli(|line| by_name("carts", line), |line| cli("carts", line));
    assert_eq!(by_name("sessions:6379", "HOTKEYS GET"), "\n", "it has had no session");
    assert!(!daemon.log().contains("WARN"), "{}", daemon.log());

    // Its network is a new one.
    podman.run("restart --time 0 carts");
    wait_until("the successor", || daemon.log().matches("observing").count() == 3);
    assert!(daemon.log().contains("carts:6379 has restarted"), "{}", daemon.log());

    for missing in NEEDED {
        let others: Vec<&str> = NEEDED.into_iter().filter(|other| *other != missing).collect();
        let line =
            format!("run --rm --network none {} report --all --duration 10ms", with(&others));
        let output = podman.sandbox.enter(|| podman.command(&line).output().unwrap());
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(said.contains("CAP_"), "without {missing}, no cure is named in: {said}");
    }
}

/// No cluster is involved: podman runs the pod that the DaemonSet would put on each node.
#[test]
fn the_daemonset_is_valid_and_its_pod_does_the_main_job() {
    let manifest = project_root().join("packaging/daemonset.yaml");
    let python = |arguments: &[&str]| {
        let mut python = Command::new("python3");
        python.arg("-B").args(arguments).arg(&manifest);
        output_of(python.env("PYTHONPATH", fixtures().join("kubernetes")))
    };
    let validate = "import sys; from kubernetes_validate.__main__ import main; sys.exit(main())";
    let verdict = python(&["-c", validate, "--strict", "--kubernetes-version", "1.30"]);
    assert!(verdict.contains("passed for resource daemonset"), "{verdict}");
    let to_json = "import json, sys, yaml; print(json.dumps(yaml.safe_load(open(sys.argv[1]))))";
    let daemonset: Json = serde_json::from_str(&python(&["-c", to_json])).unwrap();
    let mut pod = daemonset["spec"]["template"].clone();
    (pod["apiVersion"], pod["kind"], pod["metadata"]["name"]) =
        ("v1".into(), "Pod".into(), "node".into());
    // What the kubelet would take from the Secret.
    let container = &mut pod["spec"]["containers"][0];
    container["env"][0] = json!({"name": container["env"][0]["name"], "value": "sesame"});
    let health = container["readinessProbe"]["httpGet"].clone();
    // Podman would publish them on this machine.
    container["ports"].take();

    let (podman, _server) = with_containers(&["carts"]);
    if pod["spec"]["hostPID"] == true {
        podman.share_pids();
    }
    let file = podman.sandbox.path("pod.yaml");
    fs::write(&file, pod.to_string()).unwrap();
    podman.run(&format!("kube play --network none {}", file.display()));
    let log = || {
        let output = podman.sandbox.enter(|| podman.command("logs node-hotkeys").output().unwrap());
        String::from_utf8_lossy(&output.stderr).into_owned()
    };
    wait_until("the pod", || {
        let log = log();
        assert!(!log.contains("hotkeys: ") && !log.contains("WARN"), "{log}");
        log.contains("serving HOTKEYS") && log.contains("observing")
    });
    let in_pod = |line: &str| podman.in_network_of("node-hotkeys", line);
    assert_tracks_by_cli(
        |line| in_pod(&format!("redis-cli -p 6479 --user carts --pass sesame {line}")),
        |line| podman.in_network_of("carts", &format!("redis-cli {line}")),
    );
    let get =
        |path: &str| in_pod(&format!("curl --fail --noproxy * 127.0.0.1:{}{path}", health["port"]));
    get(health["path"].as_str().unwrap());
    let page = get("/metrics --user any:sesame");
    assert!(page.contains(r#"hotkeys_up{server="carts:6379"} 1"#), "{page}");
    assert!(!log().contains("WARN"), "{}", log());
}

#[test]
fn from_the_tarball() {
    let root = tempfile::tempdir().unwrap();
    output_of(
        Command::new("tar")
            .args(["--strip-components=1", "-xf"])
            .arg(package("gz"))
            .current_dir(&root),
    );
    assert_does_the_main_job(&root.path().join("bin/hotkeys"));
    // It starts where there is no library at all.
    output_of(Command::new("chroot").arg(root.path()).args(["/bin/hotkeys", "--version"]));
    for file in [
        "lib/systemd/system/hotkeys@.service",
        "share/man/man1/hotkeys.1.gz",
        "share/zsh/vendor-completions/_hotkeys",
    ] {
        assert!(root.path().join(file).is_file(), "{file}");
    }
}

#[test]
fn by_cargo_install_from_git() {
    assert_does_the_main_job(&provided("HOTKEYS_INSTALLED"));
}
