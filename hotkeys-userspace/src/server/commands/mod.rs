//! The server's command table, from its reply to `COMMAND`.

mod pieces;
mod specs;

use std::collections::HashMap;

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use hotkeys_ebpf::abi::{CommandName, MAX_COMMANDS, MAX_KEY_SPECS, Rule};
use redis::Value;

use super::{control::Control, facts::Room};

#[derive(Clone, Debug)]
pub struct Command {
    /// Such as `get` or `object|encoding`.
    pub name: String,
    pub rule: Rule,
    pub effect: Effect,
    /// The command may have keys that its rule does not find.
    pub incomplete: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Effect {
    Read,
    Write,
    /// Scripts, which may do either.
    #[default]
    Unknown,
}

impl Command {
    pub fn may_block(&self) -> bool {
        self.rule.may_block != 0
    }

    /// Whether the server's modules or replicas may change as a result.
    pub fn changes_facts(&self) -> bool {
        let family = self.name.split('|').next();
        matches!(family, Some("module" | "psync" | "sync" | "replicaof" | "slaveof"))
            && self.name != "module|list"
    }
}

/// Commands by id. An id keeps its name for good, as results that outlive the server refer to it.
#[derive(Clone, Debug)]
pub struct CommandTable {
    commands: Vec<Command>,
    ids: HashMap<String, u16>,
}

impl Default for CommandTable {
    fn default() -> Self {
        let unknown = Command {
            name: "(unknown)".into(),
            rule: Rule::zeroed(),
            effect: Effect::Unknown,
            incomplete: true,
        };
        Self { commands: vec![unknown], ids: HashMap::new() }
    }
}

impl CommandTable {
    pub fn fetch(&mut self, control: &mut Control) -> Result<()> {
        if Room::fetch(control)? != Room::Ample && pieces::fetch(self, control)? {
            return Ok(());
        }
        self.absorb(&control.query(&["COMMAND"])?)
    }

    /// Takes in a reply to `COMMAND`.
    pub fn absorb(&mut self, reply: &Value) -> Result<()> {
        for entry in items(reply).iter().filter(|entry| **entry != Value::Nil) {
            self.absorb_entry(items(entry)).context("COMMAND's reply has an unknown shape")?;
        }
        Ok(())
    }

    fn absorb_entry(&mut self, fields: &[Value]) -> Option<()> {
        let [name, _arity, flags, first, last, step, later @ ..] = fields else { return None };
        let categories = later.first().unwrap_or(&Value::Nil);
        let name = word(name)?;
        let movable = has(flags, "movablekeys");
        let (mut specs, mut incomplete) = match later {
            [_categories, _tips, key_specs, subcommands, ..] => {
                for subcommand in items(subcommands) {
                    self.absorb_entry(items(subcommand))?;
                }
                specs::from_key_specs(name, items(key_specs), movable)
            }
            _ => specs::from_positions(
                name,
                [integer(first)?, integer(last)?, integer(step)?],
                movable,
            ),
        };
        incomplete |= specs.len() > MAX_KEY_SPECS;
        specs.truncate(MAX_KEY_SPECS);

        // Before Redis 7, all that marks a module's command is that it has no category. In Redis 5
        // no command has one, so any may block.
        let of_module = has(flags, "module") || items(categories).is_empty();
        let mut rule = Rule::zeroed();
        rule.may_block = (of_module || has(categories, "@blocking")).into();
        rule.spec_count = specs.len() as u32;
        rule.specs[..specs.len()].copy_from_slice(&specs);
        let effect = match (has(flags, "write"), has(flags, "readonly")) {
            (true, _) => Effect::Write,
            (_, true) => Effect::Read,
            _ => Effect::Unknown,
        };
        self.insert(Command { name: name.to_owned(), rule, effect, incomplete });
        Some(())
    }

    /// A command that does not fit stays unknown, and its cost is counted as such.
    pub fn insert(&mut self, command: Command) {
        if let Some(&id) = self.ids.get(&command.name) {
            self.commands[usize::from(id)] = command;
        } else if self.commands.len() < MAX_COMMANDS as usize
            && command.name.len() < size_of::<CommandName>()
        {
            self.ids.insert(command.name.clone(), self.commands.len() as u16);
            self.commands.push(command);
        }
    }

    pub fn get(&self, id: u16) -> &Command {
        self.commands.get(usize::from(id)).unwrap_or(&self.commands[0])
    }

    /// The command that `words` would run.
    pub fn resolve(&self, words: &[&[u8]]) -> Option<(u16, &Command)> {
        let lower = |word: &[u8]| String::from_utf8_lossy(word).to_ascii_lowercase();
        let name = lower(words.first()?);
        let subcommand =
            words.get(1).and_then(|sub| self.ids.get(&format!("{name}|{}", lower(sub))));
        let id = *subcommand.or(self.ids.get(&name))?;
        Some((id, self.get(id)))
    }

    pub fn id_of(&self, full_name: &str) -> Option<u16> {
        self.ids.get(full_name).copied()
    }

    /// All known commands.
    pub fn iter(&self) -> impl Iterator<Item = (u16, &Command)> {
        (0..).zip(&self.commands).skip(1)
    }
}

fn items(value: &Value) -> &[Value] {
    value.as_sequence().unwrap_or_default()
}

fn word(value: &Value) -> Option<&str> {
    match value {
        Value::BulkString(bytes) => str::from_utf8(bytes).ok(),
        Value::SimpleString(text) => Some(text),
        _ => None,
    }
}

fn integer(value: &Value) -> Option<i32> {
    match value {
        Value::Int(number) => i32::try_from(*number).ok(),
        _ => None,
    }
}

fn has(list: &Value, wanted: &str) -> bool {
    items(list).iter().any(|item| word(item) == Some(wanted))
}
