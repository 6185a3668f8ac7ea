//! The Prometheus exporter, read by the real Prometheus.

use std::{
    fs::File,
    io::{Read, Write},
    net::TcpStream,
    path::PathBuf,
    process::Command,
};

use hotkeys_tests::{
    Build, Child, Client, Cluster, Daemon, Rig, Sandbox, Server, encode, fixtures, free_port,
    load::Background, output_of, project_root, wait_for, wait_until,
};
use rustix::process::Signal;
use serde_json::Value as Json;

use crate::support::{HOSTILE_KEY, HOSTILE_TEXT, repeat, write_file};

const FLAGS: &str = "--metrics-listen 127.0.0.1:0 --metrics-interval 1s";

fn program(name: &str) -> PathBuf {
    fixtures().join("prometheus/usr/bin").join(name)
}

fn http(address: &str, head: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(format!("{head}\r\nHost: {address}\r\n\r\n").as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

fn scrape(address: &str) -> String {
    http(address, "GET /metrics HTTP/1.1").split_once("\r\n\r\n").unwrap().1.to_owned()
}

fn value(page: &str, series: &str) -> Option<f64> {
    page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

struct Prometheus {
    address: String,
    _child: Child,
}

impl Prometheus {
    /// It keeps its files in the folder of `beside`.
    fn scraping(targets: &str, password_file: &str, beside: &Server) -> Self {
        let config = format!(
            "scrape_configs: [{{job_name: hotkeys, scrape_interval: 1s, \
             static_configs: [{{targets: ['{targets}']}}], \
             basic_auth: {{username: prometheus, password_file: '{password_file}'}}}}]"
        );
        let listen = format!("127.0.0.1:{}", free_port());
        let mut prometheus = Command::new(program("prometheus"));
        prometheus.args(["--config.file", &write_file(beside, "prometheus.yml", config)]);
        prometheus.args(["--web.listen-address", &listen, "--storage.tsdb.path"]);
        let _child =
            Child::spawn(prometheus.arg(beside.path("data")), &beside.path("prometheus.log"));
        Self { address: listen, _child }
    }

    fn query(&self, query: &str) -> Result<Vec<Json>, String> {
        TcpStream::connect(&self.address).map_err(|error| error.to_string())?;
        let escaped: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let response = http(&self.address, &format!("GET /api/v1/query?query={escaped} HTTP/1.0"));
        let body = response.split_once("\r\n\r\n").unwrap().1;
        let answer: Json = serde_json::from_str(body).unwrap_or_default();
        answer["data"]["result"].as_array().cloned().ok_or_else(|| format!("{query}: {body}"))
    }
}

#[test]
fn prometheus_stores_a_hostile_key_as_text() {
    let server = Server::start(Build::DEBIAN, "");
    let password = write_file(&server, "password", "secret\n");
    let mut daemon = Daemon::start(&server, &format!("{FLAGS} --password-file {password}"));
    let address = daemon.await_log("serving metrics on ");
    for (head, status) in [
        ("GET /metrics HTTP/1.1", "401"),
        ("GET /metrics HTTP/1.1\r\nAuthorization: Bearer wrong", "401"),
        ("GET /metrics HTTP/1.1\r\nAuthorization: Bearer secret", "200"),
        ("GET / HTTP/1.1\r\nAuthorization: Bearer secret", "404"),
        ("POST /metrics HTTP/1.1\r\nAuthorization: Bearer secret", "405"),
        ("GET /health HTTP/1.1", "200"),
        ("nonsense", "400"),
    ] {
        assert!(http(&address, head).starts_with(&format!("HTTP/1.1 {status}")), "{head}");
    }

    let prometheus = Prometheus::scraping(&address, &password, &server);
    let mut client = server.client();
    let query = "hotkeys_key_bytes / ignoring(key) group_left hotkeys_all_keys_bytes";
    let result = wait_for("a scrape", || {
        client.call(&[b"GET", HOSTILE_KEY]);
        prometheus.query(query).ok()?.pop()
    });
    assert_eq!([&result["metric"]["key"], &result["value"][1]], [HOSTILE_TEXT, "1"]);
}

#[test]
fn each_query_of_the_dashboard_finds_data_for_one_server_and_for_all() {
    let sandbox = Sandbox::start();
    let servers = [0, 1].map(|_| sandbox.server(Build::DEBIAN, ""));
    let password = write_file(&servers[0], "password", "secret");
    let flags = format!("{FLAGS} --password-file {password}");
    let mut daemons = [sandbox.daemon(&flags), Daemon::start(&servers[0], &flags)];
    let addresses = daemons.each_mut().map(|daemon| daemon.await_log("serving metrics on "));
    let prometheus = Prometheus::scraping(&addresses.join("', '"), &password, &servers[0]);
    let mut clients = servers.each_ref().map(Server::client);
    let mut await_data = |query: &str| {
        wait_for(query, || {
            clients.iter_mut().for_each(|client| drop(client.run("GET user:1")));
            prometheus.query(query).ok().filter(|series| !series.is_empty())
        })
    };
    await_data("count(rate(hotkeys_tracked_all_keys_calls_total[4s]) > 0) == 3");

    let dashboard = std::fs::read(project_root().join("packaging/dashboard.json")).unwrap();
    let dashboard: Json = serde_json::from_slice(&dashboard).unwrap();
    let list = |value: &Json| value.as_array().unwrap().clone();
    let port = servers[1].port.to_string();
    for (instance, server) in [(&*addresses[0], &*port), (&*addresses[1], ".*")] {
        let fill = |text: &Json| {
            (text.as_str().unwrap().replace("$instance", instance).replace("$server", server))
                .replace("$__rate_interval", "4s")
        };
        for target in list(&dashboard["panels"]).iter().flat_map(|panel| list(&panel["targets"])) {
            let query = fill(&target["expr"]);
            // A mistake in it is not worth waiting for.
            prometheus.query(&query).unwrap();
            let series = await_data(&format!("({query}) >= 0"));
            let legend = fill(&target["legendFormat"]);
            let labels = legend.split("{{").skip(1).filter_map(|rest| rest.split("}}").next());
            for label in labels.filter(|label| *label != "server" || server != ".*") {
                assert!(
                    series.iter().any(|one| one["metric"][label].is_string()),
                    "{label}: {query}"
                );
            }
        }
    }
    for variable in &list(&dashboard["templating"]["list"])[1..] {
        let query = variable["query"].as_str().unwrap().replace("$instance", &addresses[0]);
        let arguments = query.strip_prefix("label_values(").unwrap().trim_end_matches(')');
        let (series, label) = arguments.rsplit_once(", ").unwrap();
        await_data(&format!("count(count by ({label}) ({series})) == 2"));
    }
}

#[test]
fn the_page_is_valid_bounded_documented_and_about_the_last_interval_only() {
    let mut rig =
        Rig::around(Server::start(Build::DEBIAN, ""), &format!("{FLAGS} --metrics-count 3"));
    let address = rig.daemon.await_log("serving metrics on ");
    let page = wait_for("a busy interval", || {
        rig.client
            .pipeline((0..20).map(|_| encode(&["GET", &format!("cold:{}", fastrand::u32(..))])));
        repeat(&mut rig.client, "GET no", 5);
        rig.client.call(&[b"SET", HOSTILE_KEY, &[0; 500]]);
        let page = scrape(&address);
        (value(&page, r#"hotkeys_family_calls{family="cold:*"}"#) > Some(100.0)).then_some(page)
    });
    let calls = value(&page, r#"hotkeys_key_calls{key="no"}"#).unwrap();
    assert_eq!(value(&page, r#"hotkeys_key_bytes{key="no"}"#), Some(calls * 26.0));
    assert!(page.matches("hotkeys_key_calls{").count() <= 9);

    let file = File::open(write_file(&rig.server, "page", &page)).unwrap();
    output_of(Command::new(program("promtool")).args(["check", "metrics"]).stdin(file));
    let manual = std::fs::read_to_string(project_root().join("docs/metrics.md")).unwrap();
    for name in page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        let starred = ["cpu_seconds", "bytes", "calls"].map(|unit| name.replace(unit, "*"));
        let is_documented = starred.iter().any(|name| manual.contains(&format!("`{name}`")));
        assert!(is_documented, "{name} is not documented");
    }

    wait_until("a quiet interval", || !scrape(&address).contains("{key="));
    assert_eq!(value(&scrape(&address), "hotkeys_up"), Some(1.0));
    rig.server.child.end(Signal::KILL);
    wait_until("the exporter to notice", || value(&scrape(&address), "hotkeys_up") == Some(0.0));
    rig.server.restart();
    wait_until("tracking to resume", || value(&scrape(&address), "hotkeys_up") == Some(1.0));
}

#[test]
fn counters_lose_nothing_between_scrapes_or_at_a_restart() {
    let mut rig = Rig::around(Server::start(Build::DEBIAN, ""), FLAGS);
    let address = rig.daemon.await_log("serving metrics on ");
    let counter = |name: &str| value(&scrape(&address), &format!("hotkeys_tracked_{name}_total"));
    let mut bytes = 0;
    for calls in [10.0, 20.0] {
        bytes += repeat(&mut rig.server.client(), "GET no", 10);
        wait_until("the calls", || counter("all_keys_calls") == Some(calls));
        wait_until("a quiet interval", || !scrape(&address).contains("{key="));
        assert_eq!(counter("all_keys_bytes"), Some(bytes as f64));
        if calls == 10.0 {
            rig.server.restart();
            rig.daemon.await_attached_to(rig.server.child.pid());
        }
    }
}

#[test]
fn a_session_is_exact_beside_the_exporter_which_keeps_to_its_budget_otherwise() {
    let mut rig = Rig::around(Cluster::single(Build::DEBIAN), FLAGS);
    let address = rig.daemon.await_log("serving metrics on ");
    let is_sampled = |page: &str| value(page, "hotkeys_sample_ratio") > Some(2.0);
    let load = Background::misses(rig.server.port, "elsewhere");
    wait_until("sampling", || is_sampled(&scrape(&address)));

    // "no" is in this slot; the exporter must go on seeing the others.
    let slot = rig.client.run("CLUSTER KEYSLOT no").value.integer();
    let (bytes, results) = rig.track_with(&format!("SLOTS 1 {slot}"), |client| {
        wait_until("an exact interval", || {
            let page = scrape(&address);
            value(&page, "hotkeys_sample_ratio") == Some(1.0) && page.contains(r#"key="elsewhere""#)
        });
        repeat(client, "GET no", 1000)
    });
    results.assert_net(&[("no", bytes)]);
    assert_eq!(results.number("sample-ratio"), 1);
    wait_until("sampling to return", || is_sampled(&scrape(&address)));
    load.finish();
}

#[test]
fn long_requests_and_idle_or_surplus_connections_are_cut_off() {
    const REQUEST: &[u8] = b"GET /metrics HTTP/1.1\r\n\r\n";
    let server = Server::start(Build::DEBIAN, "");
    let mut daemon = Daemon::start(&server, FLAGS);
    let address = daemon.await_log("serving metrics on ");
    let connect = || Client::tcp(address.rsplit(':').next().unwrap().parse().unwrap()).unwrap();
    let answer = |request: &[u8]| {
        let mut client = connect();
        // It may have been turned away already.
        drop(client.try_send_raw(request));
        client.rest()
    };

    let mut idle: Vec<Client> = (0..16).map(|_| connect()).collect();
    assert_eq!(answer(REQUEST), b"");
    idle.iter_mut().for_each(|client| assert_eq!(client.rest(), b""));
    wait_until("the places to come back", || answer(REQUEST).starts_with(b"HTTP/1.1 200"));

    let endless = format!("{:a<8192}", "GET /metrics HTTP/1.1\r\nPadding: ");
    assert!(answer(endless.as_bytes()).starts_with(b"HTTP/1.1 431"));
}

#[test]
fn the_alert_fires_when_one_key_takes_over() {
    let tests = project_root().join("tests/fixtures/alerts_test.yml");
    assert!(
        output_of(Command::new(program("promtool")).args(["test", "rules"]).arg(tests))
            .contains("SUCCESS")
    );
}
