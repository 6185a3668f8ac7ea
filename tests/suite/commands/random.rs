//! Seeded random commands from across the server's table. `COMMAND GETKEYS` says which keys each
//! has, and the client's count says what they must be charged.

use std::collections::{BTreeMap, BTreeSet};

use hotkeys_tests::{Build, Client, Results, Rig, Server, Value, encode, fixtures, wait_until};

use super::{
    grammar::{self, Writer},
    protocols,
};

const SEED: u64 = 0x686f_746b;
const SESSIONS: usize = 100;
const COMMANDS_PER_SESSION: usize = 15;
/// Each session ends with one of these: waits that time out by themselves, and a module's commands.
/// The first has an even length: Redis 5 and 6.0 keep its keys in no order, so either may get an odd byte.
const WAITING: [&str; 5] = [
    "XREAD BLOCK 2 STREAMS empty blank $ $",
    "XREAD BLOCK 2 STREAMS KEY $",
    "sample.declared other KEY",
    "sample.threaded KEY",
    "sample.sized KEY SIZE",
];

pub fn agree_with_the_client(rig: &mut Rig) {
    // Redis 5 and 6 do not describe their syntax; what they lack of Redis 7's, they reject.
    let docs = match rig.client.attempt("COMMAND DOCS").value {
        Value::Error(_) => Server::start(Build::DEBIAN, "").client().run("COMMAND DOCS").value,
        docs => docs,
    };
    let commands = grammar::commands(&docs);
    // It is static.
    let has_module = rig.server.launch.build != Build::VALKEY_9_0;
    if has_module {
        load_module(rig);
    }
    let mut random = fastrand::Rng::with_seed(SEED);
    let mut exercised = BTreeSet::new();
    for _ in 0..SESSIONS {
        rig.client.run(random.choice(protocols(rig)).unwrap());
        rig.admin.run("HOTKEYS START METRICS 1 NET COUNT 64");
        let mut charged = BTreeMap::new();
        for _ in 0..COMMANDS_PER_SESSION {
            let (name, arguments) = &commands[random.usize(..commands.len())];
            let mut writer =
                Writer { repeats: random.usize(1..4), random: &mut random, words: name.clone() };
            arguments.iter().for_each(|argument| writer.write(argument));
            if check(rig, &writer.words, &mut charged) {
                exercised.insert(name);
            }
        }
        let line =
            random.choice(&WAITING[..WAITING.len() - if has_module { 0 } else { 3 }]).unwrap();
        let words = line.split(' ').map(|word| match word {
            "KEY" => format!("key:{}", random.u8(..12)),
            "SIZE" => random.choice([0, 10, 20_000, 300_000]).unwrap().to_string(),
            _ => word.to_owned(),
        });
        check(rig, &words.collect::<Vec<_>>(), &mut charged);
        assert_eq!(rig.admin.number("unattributed_bytes") + rig.admin.number("lost_commands"), 0);
        rig.admin.run("HOTKEYS STOP");
    }
    let expected = if rig.server.launch.build.at_least(6, 2) { 140 } else { 110 };
    assert!(exercised.len() > expected, "only {} commands had keys", exercised.len());
}

fn load_module(rig: &mut Rig) {
    rig.admin.run("HOTKEYS START METRICS 1 NET");
    rig.client.run(&format!("MODULE LOAD {}", fixtures().join("module.so").display()));
    wait_until("the module's commands to be known", || {
        let doubted = rig.admin.number("inexact_commands");
        rig.client.run("sample.declared other k");
        rig.admin.number("inexact_commands") == doubted
    });
    rig.admin.run("HOTKEYS STOP");
}

/// Returns whether the command had keys. `charged` holds the session's bytes so far.
fn check(rig: &mut Rig, words: &[String], charged: &mut BTreeMap<String, u64>) -> bool {
    let Some(keys) = keys_of(&mut rig.client, words) else { return false };
    let id = rig.client.run("CLIENT ID").value.integer();
    let bytes = rig.client.send_raw(&encode(words)) + finish(rig, id, words) + surplus(rig);

    let now: BTreeMap<String, u64> = Results::get(&mut rig.admin).by_net().into_iter().collect();
    let gain = |key: &String| now.get(key).unwrap_or(&0) - charged.get(key).unwrap_or(&0);
    let shown: Vec<String> = words.iter().map(|word| format!("{word:.20}")).collect();
    assert_eq!(
        now.keys().map(gain).sum::<u64>(),
        if keys.is_empty() { 0 } else { bytes },
        "{shown:?}"
    );
    // These give each key its own bytes, which `contents` checks.
    let has_own_bytes = ["mget", "mset", "pop", "xread"].iter().any(|it| words[0].contains(it));
    for key in &keys {
        let (uses, share) =
            (keys.iter().filter(|other| *other == key).count() as u64, bytes / keys.len() as u64);
        let is_even = (uses * share..=uses * (share + 1)).contains(&gain(key));
        let has_its_name = gain(key) >= uses * key.len() as u64;
        assert!(is_even || (has_own_bytes && has_its_name), "{key} in {shown:?}");
    }
    *charged = now;
    !keys.is_empty()
}

/// `None` if the server cannot say, as for a malformed command.
fn keys_of(client: &mut Client, words: &[String]) -> Option<Vec<String>> {
    match client.call(&[&["COMMAND".into(), "GETKEYS".into()], words].concat()).value {
        Value::List(keys) => Some(keys.iter().map(|key| as_listed(key.text())).collect()),
        other => other.error().contains("no key arguments").then(Vec::new),
    }
}

fn as_listed(key: String) -> String {
    if key.len() > 1024 { format!("{key:.1024}...({} bytes)", key.len()) } else { key }
}

fn may_wait(words: &[String]) -> bool {
    words[0].starts_with('b') || words[0].starts_with("xread")
}

/// The bytes of the reply. A command that waits is made to time out.
fn finish(rig: &mut Rig, id: u64, words: &[String]) -> u64 {
    if !may_wait(words) {
        return rig.client.receive().bytes;
    }
    let mut other = rig.server.client();
    std::thread::scope(|scope| {
        let reply = scope.spawn(|| rig.client.receive().bytes);
        while !reply.is_finished() {
            other.run(&format!("CLIENT UNBLOCK {id} TIMEOUT"));
        }
        reply.join().unwrap()
    })
}

/// The bytes of any further replies. Redis 8.6 answers twice to a `SET ... GET` with a bad digest.
fn surplus(rig: &mut Rig) -> u64 {
    rig.client.send(["ECHO end-of-replies"]);
    let replies = std::iter::repeat_with(|| rig.client.receive());
    replies.take_while(|reply| !reply.raw.ends_with(b"end-of-replies\r\n")).map(|it| it.bytes).sum()
}
