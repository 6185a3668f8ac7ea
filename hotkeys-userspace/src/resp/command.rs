//! The checks that a request passes before it runs or is queued, in the order in which Redis makes them.

use std::ops::RangeInclusive;

use super::reply::{Reply, quote};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Auth,
    Client,
    Command,
    Discard,
    Echo,
    Exec,
    Hello,
    Hotkeys,
    Info,
    Multi,
    Ping,
    Quit,
    Select,
}

/// How many words may follow.
type Arity = RangeInclusive<usize>;

const NONE: Arity = 0..=0;
const ONE: Arity = 1..=1;
const ANY: Arity = 0..=usize::MAX;
const SOME: Arity = 1..=usize::MAX;

const VERBS: [(&str, Verb, Arity); 13] = [
    ("auth", Verb::Auth, SOME),
    ("client", Verb::Client, SOME),
    ("command", Verb::Command, ANY),
    ("discard", Verb::Discard, NONE),
    ("echo", Verb::Echo, ONE),
    ("exec", Verb::Exec, NONE),
    ("hello", Verb::Hello, ANY),
    ("hotkeys", Verb::Hotkeys, SOME),
    ("info", Verb::Info, ANY),
    ("multi", Verb::Multi, NONE),
    ("ping", Verb::Ping, ANY),
    ("quit", Verb::Quit, ANY),
    ("select", Verb::Select, ONE),
];

const SUBCOMMANDS: [(Verb, &str, Arity); 13] = [
    (Verb::Client, "getname", NONE),
    (Verb::Client, "help", NONE),
    (Verb::Client, "id", NONE),
    (Verb::Client, "setinfo", 2..=2),
    (Verb::Client, "setname", ONE),
    (Verb::Hotkeys, "detail", ANY),
    (Verb::Hotkeys, "get", NONE),
    (Verb::Hotkeys, "help", NONE),
    (Verb::Hotkeys, "reset", NONE),
    (Verb::Hotkeys, "servers", NONE),
    (Verb::Hotkeys, "start", ANY),
    (Verb::Hotkeys, "stop", NONE),
    (Verb::Hotkeys, "watch", SOME),
];

/// A known command, with as many words as it takes.
pub struct Command {
    pub verb: Verb,
    /// Those after its name.
    pub words: Vec<Vec<u8>>,
}

pub struct Refusal {
    pub verb: Option<Verb>,
    pub reply: Reply,
}

impl Command {
    pub fn parse(mut words: Vec<Vec<u8>>, authenticated: bool) -> Result<Self, Refusal> {
        let typed = words.remove(0);
        let known = VERBS.iter().find(|(name, ..)| typed.eq_ignore_ascii_case(name.as_bytes()));
        let verb = known.map(|(_, verb, _)| *verb);
        let checked = match known {
            _ if !authenticated && !matches!(verb, Some(Verb::Auth | Verb::Hello | Verb::Quit)) => {
                Err(Reply::Error("NOAUTH Authentication required.".into()))
            }
            // Unlike Redis we do not repeat the arguments: sent to the wrong port, they may be values.
            None => Err(Reply::error(format_args!(
                "unknown command '{}'; this port only serves HOTKEYS",
                quote(&typed)
            ))),
            Some((name, _, arity)) if !arity.contains(&words.len()) => {
                Err(Reply::wrong_arity(name))
            }
            Some((name, verb @ (Verb::Client | Verb::Hotkeys), _)) => {
                check_subcommand(name, *verb, &words).map(|()| *verb)
            }
            Some((_, verb, _)) => Ok(*verb),
        };
        checked.map(|verb| Self { verb, words }).map_err(|reply| Refusal { verb, reply })
    }

    /// Whether `MULTI` holds it back until `EXEC`.
    pub fn can_wait(&self) -> bool {
        !matches!(self.verb, Verb::Multi | Verb::Exec | Verb::Discard | Verb::Quit)
    }
}

fn check_subcommand(command: &str, verb: Verb, words: &[Vec<u8>]) -> Result<(), Reply> {
    let is_typed = |name: &str| words[0].eq_ignore_ascii_case(name.as_bytes());
    match SUBCOMMANDS.iter().find(|(of, name, _)| *of == verb && is_typed(name)) {
        None => Err(Reply::unknown_subcommand(&command.to_ascii_uppercase(), &words[0])),
        Some((_, _, arity)) if arity.contains(&(words.len() - 1)) => Ok(()),
        Some((_, name, _)) => Err(Reply::wrong_arity(&format!("{command}|{name}"))),
    }
}
