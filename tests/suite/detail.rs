//! `HOTKEYS DETAIL`

use hotkeys_tests::{Build, Rig, Server, Value, encode};

use crate::support::{counts, named, repeat};

#[test]
fn a_key_is_broken_down_by_command_client_and_database() {
    let mut rig = Rig::start(Build::DEBIAN);
    let _replica = rig.server.add_replica();
    let (mut reader, mut writer) = (rig.server.client(), rig.server.client());
    reader.run("SELECT 7");
    let (reads, writes) = (
        (reader.sent, reader.received),
        30 * "*3\r\n$3\r\nSET\r\n$3\r\nhot\r\n$1\r\nv\r\n".len() as u64,
    );
    let (_, results) = rig.track(|client| {
        repeat(&mut reader, "GET hot", 70);
        repeat(&mut writer, "SET hot v", 30);
        repeat(client, "STRLEN cold", 25);
    });
    let (reader_address, writer_address) = (reader.address.clone(), writer.address.clone());
    let (bytes_in, bytes_out) =
        (reader.sent - reads.0 + writer.sent, reader.received - reads.1 + writer.received);

    for hello in ["HELLO 2", "HELLO 3"] {
        rig.admin.run(hello);
        let rows = rig.admin.run("HOTKEYS DETAIL BY CALLS COUNT 1").value;
        let [row] = rows.list() else { panic!("{rows:?}") };
        let fields = [
            "calls",
            "reads",
            "writes",
            "net-bytes-in",
            "net-bytes-out",
            "net-bytes-to-replicas",
            "net-bytes-error",
        ];
        assert_eq!(
            fields.map(|field| row[field].integer()),
            [100, 70, 30, bytes_in, bytes_out, writes, 0]
        );
        assert_eq!((row["name"].text(), row["calls-share"].text()), ("hot".into(), "0.8".into()));
        assert_eq!(
            [row["cpu-time-us"].integer(), row["net-bytes"].integer()],
            [results.cpu("hot"), results.net("hot")]
        );
        assert_eq!(row["slot"].integer(), 6093);
        assert_eq!(counts(&row["commands"]), named(&[("get", 70), ("set", 30)]));
        assert_eq!(counts(&row["databases"]), named(&[("7", 70), ("0", 30)]));
        assert_eq!(counts(&row["clients"]), named(&[(&reader_address, 70), (&writer_address, 30)]));
        assert_eq!(counts(&row["hosts"]), named(&[("127.0.0.1", 100)]));
    }
}

#[test]
fn connections_that_live_for_one_command_still_have_a_host() {
    let Rig { admin, server, .. } = &mut Rig::start(Build::DEBIAN);
    admin.track("", || (0..50).for_each(|_| drop(server.client().run("GET key"))));
    let rows = admin.run("HOTKEYS DETAIL BY CALLS").value;
    assert_eq!(counts(&rows.list()[0]["hosts"]), named(&[("127.0.0.1", 50)]));
}

#[test]
fn a_family_exposes_cold_keys_that_are_hot_together() {
    let mut rig = Rig::around(Server::start(Build::DEBIAN, ""), "--family tenant:*");
    let mut random = fastrand::Rng::with_seed(3);
    let ([users, sessions, tenants, _], results) = rig.track(|client| {
        let mut get_all = |keys: &mut dyn Iterator<Item = String>| {
            client.pipeline(keys.map(|key| encode(&["GET", &key]))).iter().sum::<u64>()
        };
        [
            get_all(&mut (0..50_000).map(|id| format!("user:{id}:cart"))),
            get_all(&mut (0..3000).map(|_| {
                format!("session:{:08x}-0000-4000-8000-{:012x}", random.u32(..), random.u32(..))
            })),
            get_all(
                &mut ["ann", "bob"].iter().cycle().take(2000).map(|name| format!("tenant:{name}")),
            ),
            get_all(&mut std::iter::repeat_n("famous".to_owned(), 1500)),
        ]
    });
    assert!(results.by_net()[0].0 == "famous");
    let rows = rig.admin.run("HOTKEYS DETAIL FAMILIES BY NET COUNT 3").value;
    let found: Vec<_> =
        rows.list().iter().map(|row| (row["name"].text(), row["net-bytes"].integer())).collect();
    assert_eq!(
        found,
        named(&[("user:*:cart", users), ("session:*", sessions), ("tenant:*", tenants)])
    );
}

#[test]
fn a_metric_that_is_not_tracked_is_nil_not_zero() {
    let Rig { admin, client, .. } = &mut Rig::start(Build::DEBIAN);
    assert_eq!(admin.run("HOTKEYS DETAIL").value, Value::Nil);
    admin.run("HOTKEYS START METRICS 1 NET");
    client.run("GET no");
    let rows = admin.run("HOTKEYS DETAIL").value;
    assert_eq!(
        [&rows.list()[0]["cpu-time-us"], &rows.list()[0]["net-bytes"]],
        [&Value::Nil, &Value::Integer(26)]
    );
    for (words, error) in [
        ("BY CPU", "METRICS"),
        ("BY RAM", "CPU, NET or CALLS"),
        ("COUNT 65", "64"),
        ("COUNT", "syntax"),
        ("VALUES", "syntax"),
        ("CAUSES", "METRICS"),
        ("CAUSES BY NET", "CPU only"),
    ] {
        assert!(admin.attempt(&format!("HOTKEYS DETAIL {words}")).value.error().contains(error));
    }
}
