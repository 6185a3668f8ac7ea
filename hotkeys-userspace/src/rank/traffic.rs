//! The rankings of whole commands, with keys or without: by command, client, channel and script.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    Measures,
    entry::Share,
    labels::{Label, is_same_caller},
    measures,
    top::TopTable,
};
use crate::drain::{Caller, Charge, Cost, Subject};

/// Hosts that open connections, and patterns of `KEYS` and `SCAN`, that are counted exactly.
const SMALL_CAPACITY: usize = 256;

pub struct Traffic {
    /// Named by [`command_name`].
    commands: TopTable,
    /// Named by [`Identity`].
    clients: TopTable,
    channels: TopTable,
    scripts: TopTable,
    /// Named by the script, if any, and the pattern.
    patterns: TopTable,
    /// Named by label. A call is a connection.
    connecting_hosts: TopTable,
    newest_client: u64,
    /// By command id, the CPU time of the calls that had neither a key nor a channel.
    keyless_cpu_ns: BTreeMap<u16, u64>,
    /// Like charges in a row, as a pipeline brings them, which are ranked as one.
    run: Option<(Share, Option<Arc<Caller>>)>,
    name: Vec<u8>,
}

/// What tells the rows of the clients' ranking apart.
pub struct Identity<'a> {
    pub name: &'a [u8],
    pub user: &'a [u8],
    pub library: &'a [u8],
    /// Stands in for an empty name.
    pub host: Label,
}

impl<'a> Identity<'a> {
    pub fn of(entry_name: &'a [u8]) -> Self {
        let [name, user, library, host] = unpack(entry_name);
        Self { name, user, library, host: label(host) }
    }
}

pub fn command_name(id: u16) -> [u8; 2] {
    id.to_le_bytes()
}

pub fn command_id(entry_name: &[u8]) -> u16 {
    entry_name.try_into().map_or(0, u16::from_le_bytes)
}

fn label(bytes: &[u8]) -> Label {
    bytes.try_into().map_or(0, Label::from_le_bytes)
}

/// Makes one name of several fields.
fn pack<'a>(name: &'a mut Vec<u8>, fields: &[&[u8]]) -> &'a [u8] {
    name.clear();
    for field in fields {
        let len = u16::try_from(field.len()).unwrap_or(u16::MAX);
        name.extend_from_slice(&len.to_le_bytes());
        name.extend_from_slice(&field[..len.into()]);
    }
    name
}

fn unpack<const N: usize>(mut name: &[u8]) -> [&[u8]; N] {
    std::array::from_fn(|_| {
        let Some((len, rest)) = name.split_first_chunk() else { return &[][..] };
        let field;
        (field, name) = rest.split_at(u16::from_le_bytes(*len).into());
        field
    })
}

/// A pattern of `KEYS` or `SCAN`, as one command or script used it.
pub struct Scan<'a> {
    pub command: Label,
    pub script: &'a [u8],
    pub pattern: &'a [u8],
    pub amounts: Measures,
}

impl Traffic {
    /// `capacity` is for each of clients, channels and scripts.
    pub(super) fn new(capacity: usize) -> Self {
        let capacity = capacity.max(SMALL_CAPACITY);
        Self {
            commands: TopTable::new(hotkeys_ebpf::abi::MAX_COMMANDS as usize),
            clients: TopTable::new(capacity),
            channels: TopTable::new(capacity),
            scripts: TopTable::new(capacity),
            patterns: TopTable::new(SMALL_CAPACITY),
            connecting_hosts: TopTable::new(SMALL_CAPACITY),
            newest_client: 0,
            keyless_cpu_ns: BTreeMap::new(),
            run: None,
            name: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn post(&mut self, charge: &Charge, whole: &Share) {
        match &mut self.run {
            // Noise is in proportion to cost, so like samples add up too.
            Some((run, caller))
                if run.labels == whole.labels
                    && run.sample == whole.sample
                    && is_same_caller(caller, &charge.caller) =>
            {
                run.cost += whole.cost
            }
            _ => {
                self.settle();
                self.run = Some((*whole, charge.caller.clone()));
            }
        }
        if charge.origin.client > self.newest_client {
            self.newest_client = charge.origin.client;
            let one = Share::unseen(Cost { calls: 1, ..Cost::default() }, whole.effect);
            self.connecting_hosts.add(&whole.labels.host.to_le_bytes(), &one);
        }
        if let Some(script) = &charge.script {
            self.scripts.add(script, whole);
        }
        if let Subject::Pattern(pattern) = &charge.subject {
            let script = charge.script.as_deref().unwrap_or_default();
            let command = whole.labels.command.to_le_bytes();
            self.patterns.add(pack(&mut self.name, &[&command, script, pattern]), whole);
        }
        if charge.key_count > 0 {
            return;
        }
        if let Subject::Channel(channel) = &charge.subject {
            self.channels.add(channel, whole);
        } else {
            let cpu_ns = self.keyless_cpu_ns.entry(charge.origin.command).or_default();
            *cpu_ns = cpu_ns.saturating_add(whole.cost.cpu_ns);
        }
    }

    /// The rankings are complete only after this.
    pub(super) fn settle(&mut self) {
        let Some((run, caller)) = self.run.take() else { return };
        self.commands.add(&command_name(run.labels.command as u16), &run);
        let [name, user, library] = match &caller {
            Some(caller) => [&*caller.name, &*caller.user, &*caller.library],
            None => [&[][..]; 3],
        };
        let host = run.labels.host.to_le_bytes();
        let host = if name.is_empty() { &host[..] } else { &[] };
        self.clients.add(pack(&mut self.name, &[name, user, library, host]), &run);
    }

    pub fn commands(&self) -> &TopTable {
        &self.commands
    }

    pub fn clients(&self) -> &TopTable {
        &self.clients
    }

    pub fn channels(&self) -> &TopTable {
        &self.channels
    }

    pub fn scripts(&self) -> &TopTable {
        &self.scripts
    }

    pub fn keyless_cpu_ns(&self) -> &BTreeMap<u16, u64> {
        &self.keyless_cpu_ns
    }

    pub fn scans(&self) -> impl Iterator<Item = Scan<'_>> {
        self.patterns.entries().iter().map(|entry| {
            let [command, script, pattern] = unpack(&entry.name);
            Scan { command: label(command), script, pattern, amounts: measures(&entry.cost) }
        })
    }

    /// Each host with its share of the connections that were seen to be new.
    pub fn connecting_hosts(&self) -> impl Iterator<Item = (Label, f64)> {
        let [.., all] = self.connecting_hosts.total();
        let hosts = self.connecting_hosts.entries().iter();
        hosts.map(move |host| (label(&host.name), host.cost.calls as f64 / all as f64))
    }
}
