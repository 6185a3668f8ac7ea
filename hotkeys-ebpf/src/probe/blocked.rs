//! Replies to waiting clients that are written outside `call()`: timeouts on every server, and
//! before Redis 7.2 the data that the client waited for.

use core::cell::Cell;

use aya_ebpf::helpers::bpf_get_current_pid_tgid;
use bytemuck::Zeroable;

use super::{
    call, command, event, keys,
    maps::{self, RULES, STATE, UNSENT},
    memory::read,
    output::{self, note},
    peer,
    reply::{self, Position, walk},
    waited,
};
use crate::abi::{Config, Record, content, flag, kind, mode};

pub struct State {
    /// The client whose command's statistics are about to grow, and their value before.
    stats_client: Cell<u64>,
    micros_before: Cell<u64>,
    /// A client was released, and what its command sends to replicas may be yet to come.
    stream_mark_due: Cell<bool>,
    /// The client that was just released and may be yet to get its reply, or 0; the arming in which it
    /// was; and its output before. Its record and names wait where they were put together.
    unanswered: Cell<u64>,
    unanswered_arming: Cell<u32>,
    unanswered_before: Cell<Position>,
    pub waited: waited::State,
}

/// The output that a client had when it began to wait.
#[derive(Clone, Copy)]
pub struct Unsent {
    position: Position,
    sent: Sent,
}

/// Differs once the server may have sent something: the arming, and the bytes counted on the wire.
#[derive(Clone, Copy, PartialEq)]
struct Sent(u64, u64);

#[inline(always)]
fn sent() -> Sent {
    let mut bytes = 0;
    maps::count(|counters| bytes = counters.wire_out);
    Sent(STATE.calls.arming.get().into(), bytes)
}

/// Called for a command that ended without a reply.
#[inline(always)]
pub fn begin_waiting(config: &Config, record: &Record, client: u64, position: &Position) {
    if config.layout.reply_counter == 0 {
        remember_unsent(record.client, position);
    } else if may_get_blocks(record) {
        remember_stored(record.client, client);
    }
}

/// Whether a module's thread may reply to the command. What it writes beyond its own buffer is
/// joined to the client's list, past the server's counter.
#[inline(always)]
fn may_get_blocks(record: &Record) -> bool {
    let rule = RULES.get(record.command.into());
    rule.is_some_and(|rule| rule.may_block != 0 && rule.content == content::NONE)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn remember_stored(client_id: u64, client: u64) -> u32 {
    let stored = maps::config().and_then(|config| reply::stored(&config.contents, client));
    stored.map(|(position, _)| remember_unsent(client_id, &position)).is_some().into()
}

#[inline(always)]
fn remember_unsent(client_id: u64, position: &Position) {
    if position.fill > 0 || position.blocks > 0 {
        // An LRU map makes room, so this cannot fail.
        let _ = UNSENT.insert(client_id, Unsent { position: *position, sent: sent() }, 0);
    }
}

/// `updateStatsOnUnblock()` is about to add the time that serving the client took.
#[inline(always)]
pub fn before_stats(config: &Config, client: u64) -> Option<()> {
    command::forget_timers();
    let command = read::<u64>(client + u64::from(config.layout.command))?;
    STATE.blocked.micros_before.set(read(command + u64::from(config.layout.command_micros))?);
    STATE.blocked.stats_client.set(client);
    Some(())
}

/// `unblockClient()` begins. Any reply has been added, and the arguments are still there.
#[inline(always)]
pub fn release(config: &Config, client: u64) -> Option<()> {
    STATE.calls.count_trap();
    if config.options.mode == mode::TRACK {
        report_release(client);
    }
    STATE.blocked.stats_client.set(0);
    Some(())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn report_release(client: u64) -> u32 {
    let Some(config) = maps::config() else { return 0 };
    try_report_release(config, client).is_some().into()
}

#[inline(always)]
fn try_report_release(config: &Config, client: u64) -> Option<()> {
    let (layout, state) = (&config.layout, &STATE.blocked);
    let running = STATE.calls.top();
    if running.is_some_and(call::holds_names) {
        // That command's names are in the only buffer.
        maps::count(|counters| counters.lost_commands += 1);
        return None;
    }
    if running.is_none() {
        event::next_sequence();
    }
    // SAFETY: its users never call each other.
    let record = unsafe { STATE.calls.passing.get() };
    event::describe(record, config, client, kind::UNBLOCK)?;
    let connection = STATE.client.get(layout.connection);
    let lost_arguments = layout.waited_keys != 0 && STATE.client.get::<u64>(layout.command) == 0;
    if lost_arguments {
        record.command = waited::last_command(config);
    }
    if connection == 0 || RULES.get(record.command.into())?.may_block == 0 {
        return None;
    }

    let before = output_before(record.client, &mut record.flags);
    let is_counted = layout.reply_counter != 0;
    let counted_from = if is_counted { Position::default() } else { before };
    match reply::bytes_since(layout, client, &counted_from) {
        Some(bytes) => record.reply_bytes = bytes,
        None => record.flags |= flag::INEXACT,
    }
    if is_counted && may_get_blocks(record) {
        match reply::stored_since(client, before.fill, before.blocks, before.last_block_fill) {
            reply::UNKNOWN => record.flags |= flag::INEXACT,
            bytes => record.reply_bytes = record.reply_bytes.max(bytes),
        }
    }
    if state.stats_client.get() == client {
        let command = STATE.client.get::<u64>(layout.command);
        let micros = read::<u64>(command + u64::from(layout.command_micros)).unwrap_or(0);
        record.cpu_ns = micros.saturating_sub(state.micros_before.get()) * 1000;
    }
    record.peer = peer::of(record.client, connection);
    if lost_arguments {
        waited::gather(config, record);
    } else {
        keys::gather(record);
    }
    call::caller::tell(config, record);
    if lost_arguments && record.reply_bytes == 0 && running.is_none() {
        state.unanswered.set(client);
        state.unanswered_arming.set(STATE.calls.arming.get());
        state.unanswered_before.set(before);
    } else {
        send_release(config, record, client, &before);
    }
    Some(())
}

#[inline(always)]
fn send_release(config: &Config, record: &mut Record, client: u64, before: &Position) {
    let content = event::content_of(record);
    if content >= content::POP && record.reply_bytes > 0 && before.blocks == 0 {
        note::begin(record);
        walk::note_reply(content, client, before.fill, 0, 0);
    }
    record.stream_after = event::stream_offset(config);
    output::send(record);
    STATE.blocked.stream_mark_due.set(config.options.replicating != 0);
}

/// Called first at every trap. Before Redis 6.2 a popped element is added to the client's output after
/// its release, so the release is reported at the next trap, which comes before anything is sent.
#[inline(always)]
pub fn settle() {
    if STATE.blocked.unanswered.get() != 0 {
        report_late_reply(STATE.blocked.unanswered.replace(0));
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn report_late_reply(client: u64) -> u32 {
    let Some(config) = maps::config() else { return 0 };
    let state = &STATE.blocked;
    if maps::arming() != state.unanswered_arming.get() {
        return 0;
    }
    // SAFETY: no other user has run since the release.
    let record = unsafe { STATE.calls.passing.get() };
    // A client is also released as it is freed.
    if read::<u64>(client) == Some(record.client) {
        match reply::bytes_since(&config.layout, client, &state.unanswered_before.get()) {
            Some(bytes) => record.reply_bytes = bytes,
            None => record.flags |= flag::INEXACT,
        }
    }
    send_release(config, record, client, &state.unanswered_before.get());
    1
}

/// What of the client's output was there before its reply. The server empties all buffers in one
/// pass of its event loop, so if it has sent anything since, it has sent this too.
#[inline(always)]
fn output_before(client_id: u64, flags: &mut u32) -> Position {
    // SAFETY: the value is copied before anything else touches the map.
    let Some(unsent) = unsafe { UNSENT.get(client_id) }.copied() else {
        return Position::default();
    };
    // Fails only if the entry is gone already.
    let _ = UNSENT.remove(client_id);
    // Without socket hooks nothing is ever counted, and a wait mostly outlasts a pass.
    if unsent.sent == sent() && unsent.sent.1 != 0 {
        return unsent.position;
    }
    if unsent.position.blocks > 0 {
        // That much may not have fitted in the socket.
        *flags |= flag::INEXACT;
    }
    Position::default()
}

/// Called as the server sends. By then it has replicated what the released clients did.
#[inline(always)]
pub fn mark_stream(config: &Config) {
    let on_main_thread = || bpf_get_current_pid_tgid() as u32 == config.server.tgid;
    if !STATE.blocked.stream_mark_due.get() || !on_main_thread() {
        return;
    }
    STATE.blocked.stream_mark_due.set(false);
    let mark = Record {
        kind: kind::STREAM_MARK,
        stream_after: event::stream_offset(config),
        ..Record::zeroed()
    };
    // SAFETY: the pointer and the length are those of `mark`.
    unsafe { output::send_raw((&raw const mark).cast(), size_of::<Record>() as u64) };
}
