//! Makes up well-formed commands from the syntax trees in a server's `COMMAND DOCS`.

use fastrand::Rng;
use hotkeys_tests::Value;

/// The groups of commands that work on keys.
const GROUPS: [&str; 12] = [
    "bitmap",
    "generic",
    "geo",
    "hash",
    "hyperloglog",
    "list",
    "module",
    "scripting",
    "set",
    "sorted-set",
    "stream",
    "string",
];
/// These reach out to other hosts, or change how the connection works. Valkey 9.0.0 never finishes
/// its reply to `HPERSIST` on a key of another type.
const EXCLUDED: [&str; 7] =
    ["hpersist", "migrate", "wait", "waitaof", "script", "function", "pfdebug"];

/// Each command's words and arguments.
pub fn commands(docs: &Value) -> Vec<(Vec<String>, Vec<Value>)> {
    let mut commands = Vec::new();
    for (name, doc) in docs.pairs() {
        let (name, group) = (name.text(), doc["group"].text());
        if !GROUPS.contains(&group.as_str()) || EXCLUDED.contains(&name.as_str()) {
            continue;
        }
        match (doc.get("subcommands"), doc.get("arguments")) {
            (Some(subcommands), _) => commands.extend(self::commands(subcommands)),
            (_, Some(arguments)) => commands
                .push((name.split('|').map(String::from).collect(), arguments.list().to_vec())),
            _ => {}
        }
    }
    commands.sort_by(|a, b| a.0.cmp(&b.0));
    commands
}

pub struct Writer<'a> {
    pub random: &'a mut Rng,
    pub words: Vec<String>,
    /// How often each repeatable argument comes, which is also what every count says.
    pub repeats: usize,
}

impl Writer<'_> {
    pub fn write(&mut self, argument: &Value) {
        let has = |flag: &str| {
            argument
                .get("flags")
                .is_some_and(|flags| flags.list().iter().any(|it| it.text() == flag))
        };
        if has("optional") && self.random.bool() {
            return;
        }
        let token = argument.get("token").map(Value::text);
        for repeat in 0..if has("multiple") { self.repeats } else { 1 } {
            self.words.extend(token.clone().filter(|_| repeat == 0 || has("multiple_token")));
            self.write_value(argument);
        }
    }

    fn write_value(&mut self, argument: &Value) {
        let name = argument["name"].text();
        let word = match argument["type"].text().as_str() {
            "pure-token" => return,
            "block" => {
                return argument["arguments"].list().iter().for_each(|inner| self.write(inner));
            }
            "oneof" => {
                let choices = argument["arguments"].list();
                let choice = self.random.usize(..choices.len());
                return self.write(&choices[choice]);
            }
            "key" => format!("key:{}", self.random.u8(..12)),
            _ if name.starts_with("num") => self.repeats.to_string(),
            _ if name == "script" => "return {KEYS, ARGV}".into(),
            "string" if self.random.u8(..40) == 0 => "v".repeat(self.random.usize(..40_000)),
            _ => self.random.u8(1..30).to_string(),
        };
        self.words.push(word);
    }
}
