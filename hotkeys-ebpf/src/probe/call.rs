//! The start and the end of `call()`.
//!
//! `call()` nests, and three levels are measured: a client's command; if that is `EXEC`, the queued
//! command being run; and the command that a script or a module runs in either.

pub mod caller;
mod request;

use core::cell::Cell;

use aya_ebpf::programs::ProbeContext;
use aya_log_ebpf::warn;

use super::{
    arch, arguments, blocked, command,
    event::{RecordCell, content_of, describe, next_sequence, stream_offset},
    keys,
    maps::{self, STATE, now_ns},
    memory::{opaque, read},
    output::{self, note},
    peer,
    reply::{self, Position, walk},
};
use crate::abi::{Arming, Config, content, flag, kind, mode};

/// Reading more arguments than this costs enough to be worth timing, for the governor.
const WIDE: u32 = 8;
const FRAMES: usize = 4;

pub struct State {
    /// The arming in which the frames were opened.
    pub arming: Cell<Arming>,
    /// False until a client's own command is seen: the probes may have arrived in a nested one.
    in_step: Cell<bool>,
    /// The script that they arrived in has been reported.
    outer_is_known: Cell<bool>,
    pub depth: Cell<u32>,
    /// Calls, measured or not, whose entry was seen and whose exit is yet to be.
    entered: Cell<u32>,
    pub sequence: Cell<u32>,
    frames: [Frame; FRAMES],
    /// For an event that is reported at once.
    pub passing: RecordCell,
    callers: caller::State,
    request: request::State,
}

#[repr(C, align(256))]
pub struct Frame {
    /// The stack pointer at entry. Once the server's is above it, the call has returned.
    pub stack: Cell<u64>,
    pub client: Cell<u64>,
    command: Cell<u64>,
    micros_before: Cell<u64>,
    reply_before: Cell<Position>,
    /// What is to be noted of the reply and, if anything, where that will begin.
    reply_content: Cell<u32>,
    stored_before: Cell<(Position, u64)>,
    /// False for the stand-in clients of scripts, modules and the AOF loader, which have no socket.
    connected: Cell<bool>,
    /// Its keys' names have gone ahead.
    has_sent_names: Cell<bool>,
    record: RecordCell,
}

impl State {
    #[inline(always)]
    pub fn frame(&self, depth: u32) -> &Frame {
        &self.frames[opaque(depth.into()) as usize % FRAMES]
    }

    /// The innermost open frame.
    #[inline(always)]
    pub fn top(&self) -> Option<&Frame> {
        Some(self.frame(self.depth.get().checked_sub(1)?))
    }

    /// Also forgets what an earlier arming left.
    #[inline(always)]
    pub fn count_trap(&self) {
        maps::count(|counters| counters.traps += 1);
        let arming = maps::arming();
        if self.arming.replace(arming) != arming {
            self.entered.set(0);
            self.in_step.set(false);
            self.outer_is_known.set(false);
            self.abandon_frames();
        }
    }

    #[inline(always)]
    fn abandon_frames(&self) {
        self.depth.set(0);
        command::forget_timers();
        output::discard_names();
    }
}

#[inline(always)]
pub fn enter(context: &ProbeContext, config: &Config, stack: u64, client: u64) -> Option<()> {
    let calls = &STATE.calls;
    calls.count_trap();
    calls.entered.set(calls.entered.get().wrapping_add(1));
    if calls.top().is_some_and(|frame| frame.stack.get() <= stack) {
        warn!(context, "the end of a command was missed; it is counted as lost");
        maps::count(|counters| counters.lost_commands += 1);
        calls.abandon_frames();
    }
    let kind = match calls.top() {
        None => kind_without_parent(config, stack, client),
        Some(parent) => Some(kind_within(parent, client)),
    };
    let depth = calls.depth.get();
    if kind.is_some_and(|kind| open_frame(kind.into(), stack, client) == 0) {
        warn!(context, "a client's memory was unreadable; its command is counted as lost");
        maps::count(|counters| counters.lost_commands += 1);
    }
    if calls.depth.get() == depth {
        command::forget_timers();
    }
    Some(())
}

/// Whether the frame's names are in the only buffer.
#[inline(always)]
pub fn holds_names(frame: &Frame) -> bool {
    // SAFETY: the reference ends with the expression, and the frame is not being filled in.
    unsafe { frame.record.get() }.key_count > 0 && !frame.has_sent_names.get()
}

/// `None` if there is no telling what the call is part of.
#[inline(always)]
fn kind_without_parent(config: &Config, stack: u64, client: u64) -> Option<u16> {
    let calls = &STATE.calls;
    if !calls.in_step.get() {
        let dispatcher = config.server.dispatcher_start..config.server.dispatcher_end;
        calls.in_step.set(arch::return_address(stack).is_some_and(|at| dispatcher.contains(&at)));
    }
    let serving = if calls.in_step.get() { 0 } else { read(config.options.current_client)? };
    if serving == 0 || serving == client {
        next_sequence();
        calls.outer_is_known.set(false);
        return Some(if serving == 0 { kind::CALL } else { kind::QUEUED });
    }
    if !calls.outer_is_known.replace(true) {
        next_sequence();
        report_outer(serving);
    }
    Some(kind::INNER)
}

#[inline(always)]
fn kind_within(parent: &Frame, client: u64) -> u16 {
    // SAFETY: the reference ends with this function, which opens no frame.
    let record = unsafe { parent.record.get() };
    if record.kind == kind::CALL && parent.client.get() == client && record.key_count == 0 {
        return kind::QUEUED;
    }
    let own_kind = record.kind;
    if own_kind == kind::INNER {
        // It makes way, and its time is that of the commands that it runs.
        output::send(record);
        command::forget_timers();
        STATE.calls.depth.set(STATE.calls.depth.get() - 1);
    } else if !parent.has_sent_names.replace(true) {
        record.kind = kind::OUTER;
        output::send(record);
        record.kind = own_kind;
    }
    kind::INNER
}

/// Describes the script that the probes arrived in, whose start they missed.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn report_outer(client: u64) -> u32 {
    let Some(config) = maps::config() else { return 0 };
    // SAFETY: its users never call each other.
    let record = unsafe { STATE.calls.passing.get() };
    if describe(record, config, client, kind::OUTER).is_none() {
        return 0;
    }
    record.peer = peer::of(record.client, STATE.client.get(config.layout.connection));
    keys::gather(record);
    note::begin(record);
    request::note_request(content_of(record));
    caller::tell(config, record);
    output::send(record);
    1
}

/// Returns 0 if the command cannot be measured.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn open_frame(kind: u32, stack: u64, client: u64) -> u32 {
    let Some(config) = maps::config() else { return 0 };
    try_open_frame(config, kind as u16, stack, client).is_some().into()
}

#[inline(always)]
fn try_open_frame(config: &Config, kind: u16, stack: u64, client: u64) -> Option<()> {
    let (calls, layout) = (&STATE.calls, &config.layout);
    let frame = calls.frame(calls.depth.get());
    // SAFETY: nothing that this function calls looks at a frame.
    let record = unsafe { frame.record.get() };
    let known = describe(record, config, client, kind)?;
    let connection = if kind == kind::INNER { 0 } else { STATE.client.get(layout.connection) };
    if record.flags & flag::OWN != 0 {
        record.started_ns = now_ns();
        // Afresh each time: the daemon may be trying out offsets, or have reconnected.
        peer::look_up_peer(record.client, connection);
    } else if config.options.mode == mode::CONFIRM {
        return Some(());
    }

    let command = STATE.client.get(layout.command);
    frame.micros_before.set(command::micros_before(layout, command)?);
    frame.command.set(command);
    frame.connected.set(connection != 0);
    frame.has_sent_names.set(false);
    frame.stack.set(stack);
    frame.client.set(client);

    let wide_since = if STATE.arguments.count.get() > WIDE { now_ns() } else { 0 };
    if connection != 0 {
        frame.reply_before.set(reply::position(layout)?);
        let (bytes, complete) =
            arguments::request_bytes(layout, kind == kind::QUEUED, &known.word_len);
        record.request_bytes = bytes;
        if !complete {
            record.flags |= flag::INEXACT;
        }
        record.peer = peer::of(record.client, connection);
    }
    keys::gather(record);
    frame.reply_content.set(content::NONE);
    let content = content_of(record);
    if content != content::NONE {
        note::begin(record);
        request::note_request(content);
        if connection != 0 && matches!(content, content::MESSAGE | content::VALUES_OUT..) {
            await_reply(content, client);
        }
    }
    if connection != 0 {
        caller::tell(config, record);
    }
    count_wide_time(wide_since);
    record.stream_before = stream_offset(config);
    calls.depth.set(calls.depth.get() + 1);
    Some(())
}

#[inline(always)]
fn count_wide_time(since: u64) {
    if since != 0 {
        let elapsed = now_ns() - since;
        maps::count(|counters| counters.wide_ns += elapsed);
    }
}

/// Marks where the reply of the frame that is being opened will begin.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn await_reply(content: u32, client: u64) -> u32 {
    let frame = STATE.calls.frame(STATE.calls.depth.get());
    let stored = maps::config().and_then(|config| reply::stored(&config.contents, client));
    let Some(stored) = stored else { return 0 };
    frame.stored_before.set(stored);
    frame.reply_content.set(content);
    1
}

/// Ends the innermost command if `stack` shows that it has returned.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn leave(stack: u64) -> u32 {
    let calls = &STATE.calls;
    // The exit probe goes in first, so it may find what the last arming left.
    if calls.entered.get() == 0 || calls.arming.get() != maps::arming() {
        maps::count(|counters| counters.stray_exits += 1);
        command::forget_timers();
        return 0;
    }
    calls.entered.set(calls.entered.get() - 1);
    let Some(config) = maps::config() else { return 0 };
    try_leave(config, stack).is_some().into()
}

#[inline(always)]
fn try_leave(config: &Config, stack: u64) -> Option<()> {
    let frame = STATE.calls.top().filter(|frame| frame.stack.get() < stack)?;
    // SAFETY: nothing that this function calls looks at a frame.
    let record = unsafe { frame.record.get() };

    // The server's own timer runs inside both traps, so it does not include them.
    match command::statistics_now(&config.layout, frame.command.get()) {
        Some([micros, calls]) => {
            // It only falls when the statistics are reset.
            record.cpu_ns = micros.saturating_sub(frame.micros_before.get()) * 1000;
            record.ordinal = calls as u32;
        }
        None => record.flags |= flag::INEXACT,
    }
    if record.key_count == 0 {
        // It may have been `CONFIG RESETSTAT`.
        command::forget_timers();
    }
    let before = frame.reply_before.get();
    if frame.connected.get() {
        match reply::bytes_since(&config.layout, frame.client.get(), &before) {
            Some(0) => blocked::begin_waiting(config, record, frame.client.get(), &before),
            Some(bytes) => record.reply_bytes = bytes,
            None => record.flags |= flag::INEXACT,
        }
    }
    let content = frame.reply_content.get();
    if content != content::NONE && record.reply_bytes > 0 {
        let wide_since = if record.key_count > WIDE { now_ns() } else { 0 };
        let (Position { fill, last_block_fill, .. }, node) = frame.stored_before.get();
        note::begin(record);
        walk::note_reply(content, frame.client.get(), fill, node, last_block_fill);
        count_wide_time(wide_since);
    }
    record.stream_after = stream_offset(config);
    output::send(record);
    STATE.calls.depth.set(STATE.calls.depth.get() - 1);
    Some(())
}
