//! What the records of all kinds of event have in common.

use core::cell::UnsafeCell;

use bytemuck::Zeroable;

use super::{
    arguments,
    command::{self, Known},
    maps::{RULES, STATE},
    memory::read,
};
use crate::abi::{Config, Record, content, flag, kind};

/// A record that is built in place: all the frames of a call chain share 512 bytes of stack.
pub struct RecordCell(UnsafeCell<Record>);

impl RecordCell {
    /// # Safety
    /// No other reference to the record may be in use while the result is.
    #[inline(always)]
    #[expect(clippy::mut_from_ref, reason = "the caller vouches for exclusive use")]
    pub unsafe fn get(&self) -> &mut Record {
        // SAFETY: the caller's promise.
        unsafe { &mut *self.0.get() }
    }
}

/// Copies the client and starts `record` afresh, for its current command, which it returns.
#[inline(always)]
pub fn describe(
    record: &mut Record,
    config: &Config,
    client: u64,
    kind: u16,
) -> Option<&'static Known> {
    let layout = &config.layout;
    STATE.client.load(0, client, layout.client_len.max(config.contents.client_len))?;
    arguments::open(layout);
    *record = Record::zeroed();
    record.kind = kind;
    record.sequence = STATE.calls.sequence.get();
    record.client = STATE.client.get(0);
    let known = command::identify(config, STATE.client.get(layout.command));
    record.command = known.id.get() as u16;
    record.flags = config.options.metrics | flag::NAMED;
    if record.client == config.server.own_client {
        record.flags |= flag::OWN;
    }
    if layout.database != 0 {
        record.database = STATE.client.get(layout.database);
    }
    Some(known)
}

/// What there is to note of the record's command, once its keys have been gathered.
#[inline(always)]
pub fn content_of(record: &Record) -> u32 {
    match RULES.get(record.command.into()).map_or(content::NONE, |rule| rule.content) {
        found @ (content::NONE | content::PATTERN | content::MATCH_OPTION) => found,
        _ if record.kind == kind::INNER => content::NONE,
        // These only tell keys apart.
        content::VALUES_IN.. if record.key_count < 2 || record.flags & flag::NAMED == 0 => {
            content::NONE
        }
        found => found,
    }
}

/// Begins a new top-level event.
#[inline(always)]
pub fn next_sequence() {
    let sequence = &STATE.calls.sequence;
    sequence.set(sequence.get().wrapping_add(1));
}

#[inline(always)]
pub fn stream_offset(config: &Config) -> u64 {
    if config.options.replicating == 0 {
        return 0;
    }
    read(config.layout.replication_offset).unwrap_or(0)
}
