//! Learns where a client keeps its names and the text of its replies. The reports can do without any
//! of it, so nothing here refuses a server.

use anyhow::Result;
use hotkeys_ebpf::abi::{Contents, Layout};
use redis::Value;

use super::{
    experiment::{Experiment, Trial, nonce},
    infer::{Observation, offsets, reply_list},
    learn::observe,
};
use crate::server::{facts::Room, memory::Memory};

/// The fixed buffer is read after it has been sent, and the server may have resized it by then.
const ATTEMPTS: usize = 4;

#[derive(Clone, Debug, Default)]
pub struct ContentsLayout {
    offsets: Contents,
    missing: Vec<&'static str>,
}

impl ContentsLayout {
    pub fn offsets(&self) -> &Contents {
        &self.offsets
    }

    /// What this server has and the reports will lack, each as a word for `INFO`.
    pub fn missing(&self) -> &[&'static str] {
        &self.missing
    }
}

pub fn learn(experiment: &mut Experiment<'_>, layout: &Layout) -> Result<ContentsLayout> {
    let mut found =
        Contents { fill: layout.reply_fill, list: layout.reply_list, ..Contents::default() };
    let mut client = 0;
    let echo = String::from_utf8_lossy(experiment.control.spelling(b"ECHO")).into_owned();
    let mut deferred = vec!["COMMAND", "INFO", &echo];
    for _ in 0..ATTEMPTS {
        client = learn_output(experiment, &deferred, &mut found)?;
        // Valkey keeps that reply ready. Each new command costs a server memory, so this comes second.
        if found.list == 0 && experiment.control.is_at_least(7, 0) {
            deferred = vec!["COMMAND", "LIST", "FILTERBY", "PATTERN", "echo"];
        }
        if found.fill != 0 && found.buffer != 0 && found.block_text != 0 {
            break;
        }
    }
    if found.fill == 0 || found.list == 0 {
        found = Contents::default();
    }

    let live = experiment.process;
    let [has_users, has_libraries] =
        [(6, 0), (7, 2)].map(|(major, minor)| experiment.control.is_at_least(major, minor));
    found.name = name_offset(experiment, client, layout).unwrap_or(0);
    if has_users {
        found.user = user_offset(experiment, client, layout).unwrap_or(0);
    }
    // Setting it takes a permission. It follows the name, with its version, and ours are unset.
    if has_libraries && found.name != 0 && live.holds(client + u64::from(found.name), &[0; 24]) {
        found.library = found.name + 8;
    }
    found.client_len = found.name.max(found.user).max(found.library) + 8;
    experiment.probes.configure(|config| config.contents = found)?;

    let missing = [
        (found.name == 0, "client-names"),
        (has_users && found.user == 0, "users"),
        (has_libraries && found.library == 0, "libraries"),
        (found.buffer == 0 || found.block_text == 0, "reply-contents"),
    ];
    let missing = missing.into_iter().filter_map(|(is_missing, what)| is_missing.then_some(what));
    let learned = ContentsLayout { offsets: found, missing: missing.collect() };
    log::debug!("{learned:?}");
    Ok(learned)
}

/// Fills in what it finds of the offsets that are still 0. Returns the address of our client.
/// The reply to `deferred` has a length that is filled in afterwards, so what follows goes to the list.
fn learn_output(
    experiment: &mut Experiment<'_>,
    deferred: &[&str],
    found: &mut Contents,
) -> Result<u64> {
    let [first, second, last] = [12, 20, 16].map(nonce);
    let mut trials =
        [&["ECHO", &first][..], &["ECHO", &second], deferred, &["ECHO", &first], &["ECHO", &last]]
            .map(Trial::of);
    let earlier = observe(experiment, &mut trials[..2].to_vec())?;
    let seen = observe(experiment, &mut trials)?;
    let bulk = |text: &str| format!("${}\r\n{text}\r\n", text.len());
    let live = experiment.process;

    if found.fill == 0 {
        // The buffer's high-water mark does so once too, when the server has just reset it.
        let fills = |&at: &u32| [&earlier, &seen].iter().all(|it| grows_from_0(at, &it[0], &it[1]));
        if let [only] = offsets(4).filter(fills).collect::<Vec<_>>()[..] {
            found.fill = only;
        }
    }
    if found.buffer == 0 {
        let (text, capture) = (bulk(&first) + &bulk(&second), &seen[1].capture);
        let in_place =
            |&at: &u32| capture.exit.holds(capture.client + u64::from(at), text.as_ref());
        let pointed_to =
            |&at: &u32| seen[1].entry_word(at).is_some_and(|to| live.holds(to, text.as_ref()));
        // A buffer of its own may happen to lie just behind the client.
        let is_pointer = experiment.control.is_at_least(7, 0);
        let at = if is_pointer { offsets(8).find(pointed_to) } else { offsets(4).find(in_place) };
        (found.buffer, found.buffer_is_pointer) = (at.unwrap_or(0), is_pointer.into());
    }
    if let Some((list, reply_at)) = reply_list(&seen[0], &seen[4]) {
        let exit = &seen[4].capture.exit;
        let is_text = |&at: &u32| exit.holds(reply_at + u64::from(at), bulk(&last).as_ref());
        found.list = list;
        found.block_text = (16..64).find(is_text).unwrap_or(found.block_text);
    }
    Ok(seen[0].capture.client)
}

/// Whether the field counts two replies in a row.
fn grows_from_0(at: u32, first: &Observation, second: &Observation) -> bool {
    let values = |one: &Observation| {
        [&one.capture.entry, &one.capture.exit]
            .map(|memory| memory.int(one.capture.client, at).map(u64::from))
    };
    let (between, after) = (first.reply_len, first.reply_len + second.reply_len);
    values(first) == [Some(0), Some(between)] && values(second) == [Some(between), Some(after)]
}

fn name_offset(experiment: &mut Experiment<'_>, client: u64, layout: &Layout) -> Option<u32> {
    let (control, live) = (&mut *experiment.control, experiment.process);
    // Before Redis 7 an ACL may deny every way to set it, and later a full cache would evict keys for
    // the new command. In Redis it follows the database, which is third in 5 and fourth in 6.
    let may_be_spared = experiment.room != Room::Ample && layout.database != 0;
    if !control.is_at_least(7, 0) || may_be_spared && !control.info("server").ok()?.is_valkey() {
        let usual = if control.is_at_least(6, 0) { 24 } else { 16 };
        let at = 8 + if layout.database == 0 { usual } else { layout.database };
        return (live.word(client, at)? == 0).then_some(at);
    }
    experiment.table.id_of("hello")?;
    // Too long to be held in its object.
    let name = nonce(300);
    control.query::<Value>(&["HELLO", "2", "SETNAME", &name]).ok()?;
    let found = offsets(8).find(|&at| {
        let text = live.word(client, at).and_then(|object| live.word(object, 8));
        text.is_some_and(|text| live.holds(text, name.as_bytes()))
    });
    control.query::<Value>(&["HELLO", "2", "SETNAME", ""]).ok()?;
    found
}

/// A user begins with its name.
fn user_offset(experiment: &mut Experiment<'_>, client: u64, layout: &Layout) -> Option<u32> {
    let (control, live) = (&mut *experiment.control, experiment.process);
    let own = if control.is_at_least(6, 2) {
        control.query::<String>(&["CLIENT", "INFO"]).ok()?
    } else {
        // Redis 6.0 tells it only in the list of all clients. It follows the last command.
        let at = layout.command + 16;
        let mut initial = [0];
        live.read(live.word(live.word(client, at)?, 0)?, &mut initial)?;
        return initial[0].is_ascii_graphic().then_some(at);
    };
    let user = own.split_whitespace().find_map(|field| field.strip_prefix("user="))?;
    let user = [user.as_bytes(), b"\0"].concat();
    offsets(8).find(|&at| {
        let text = live.word(client, at).and_then(|user| live.word(user, 0));
        text.is_some_and(|text| live.holds(text, &user))
    })
}
