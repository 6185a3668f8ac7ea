//! The start and the end of `call()`.
//!
//! `call()` nests, but only two levels are measured: a client's command and, if that is `EXEC`, the
//! queued command being run. Whatever else they call is part of their cost.

use core::cell::Cell;

use aya_ebpf::programs::ProbeContext;
use aya_log_ebpf::warn;

use super::{
    arguments, blocked, command,
    event::{RecordCell, describe, next_weight, stream_offset},
    keys,
    maps::{self, STATE, now_ns},
    memory::read,
    output, peer,
    reply::{self, Position},
};
use crate::abi::{Config, Gate, flag, kind, mode};

/// Reading more arguments than this costs enough to be worth timing, for the governor.
const WIDE: u32 = 8;

pub struct State {
    /// The gate's value when the frames were opened.
    pub arming: Cell<u32>,
    /// False until a client's own command is seen: the probes may have arrived in a nested one.
    in_step: Cell<bool>,
    pub depth: Cell<u32>,
    /// Calls, measured or not, whose entry was seen and whose exit is yet to be.
    entered: Cell<u32>,
    pub sequence: Cell<u32>,
    pub outer: Frame,
    pub queued: Frame,
    /// For an event that is reported at once.
    pub passing: RecordCell,
}

pub struct Frame {
    /// The stack pointer at entry. Once the server's is above it, the call has returned.
    pub stack: Cell<u64>,
    pub client: Cell<u64>,
    command: Cell<u64>,
    micros_before: Cell<u64>,
    reply_before: Cell<Position>,
    /// False for the stand-in clients of modules and of the AOF loader, which have no socket.
    connected: Cell<bool>,
    record: RecordCell,
}

impl State {
    #[inline(always)]
    pub fn set_depth(&self, depth: u32) {
        self.depth.set(depth);
        maps::count(|counters| counters.open_frames = depth.into());
    }

    /// The innermost open frame.
    #[inline(always)]
    pub fn top(&self) -> Option<&Frame> {
        match self.depth.get() {
            0 => None,
            1 => Some(&self.outer),
            _ => Some(&self.queued),
        }
    }

    /// Counts a trap, forgets what an earlier arming left, and returns whether the gate is open.
    #[inline(always)]
    pub fn pass_gate(&self) -> bool {
        maps::count(|counters| counters.traps += 1);
        let Some(gate) = maps::gate() else { return false };
        if self.arming.replace(gate.arming) != gate.arming {
            self.set_depth(0);
            self.entered.set(0);
            self.in_step.set(false);
            maps::count(|counters| counters.extension_ns = 0);
            command::forget_timers();
            output::discard_names();
        }
        if gate.deadline_ns <= Gate::CLOSED {
            return gate.deadline_ns == 0;
        }
        let (now, mut is_open) = (now_ns(), false);
        maps::count(|counters| {
            is_open = now < gate.deadline_ns + counters.extension_ns;
            if is_open {
                let extended = counters.extension_ns + u64::from(gate.trap_ns);
                counters.extension_ns = extended.min(gate.max_extension_ns);
            }
        });
        is_open
    }
}

#[inline(always)]
pub fn enter(context: &ProbeContext, config: &Config, stack: u64, client: u64) -> Option<()> {
    let calls = &STATE.calls;
    let gate_is_open = calls.pass_gate();
    calls.entered.set(calls.entered.get().wrapping_add(1));
    if calls.top().is_some_and(|frame| frame.stack.get() <= stack) {
        warn!(context, "the end of a command was missed; it is counted as lost");
        maps::count(|counters| counters.lost_commands += 1);
        calls.set_depth(0);
        command::forget_timers();
        output::discard_names();
    }

    let depth = calls.depth.get();
    let is_measured = match calls.top() {
        None => gate_is_open && is_in_step(config, stack),
        Some(parent) if depth == 1 && parent.client.get() == client && !has_keys(parent) => true,
        Some(parent) => {
            // SAFETY: the reference ends with the statement.
            unsafe { parent.record.get() }.inner_calls += 1;
            if !has_keys(parent) {
                report_touched(client);
            }
            false
        }
    };
    if is_measured && open_frame(depth, stack, client) == 0 {
        warn!(context, "a client's memory was unreadable; its command is counted as lost");
        maps::count(|counters| counters.lost_commands += 1);
    }
    if calls.depth.get() == depth {
        command::forget_timers();
    }
    Some(())
}

#[inline(always)]
pub fn has_keys(frame: &Frame) -> bool {
    // SAFETY: the reference ends with the expression, and the frame is not being filled in.
    unsafe { frame.record.get() }.key_count > 0
}

/// The weight of the running top-level command, which those that it runs share.
#[inline(always)]
fn outer_weight() -> u32 {
    // SAFETY: as in `has_keys`.
    unsafe { STATE.calls.outer.record.get() }.weight
}

#[inline(always)]
fn is_in_step(config: &Config, stack: u64) -> bool {
    let in_step = &STATE.calls.in_step;
    if !in_step.get() {
        let dispatcher = config.server.dispatcher_start..config.server.dispatcher_end;
        in_step.set(read::<u64>(stack).is_some_and(|caller| dispatcher.contains(&caller)));
    }
    in_step.get()
}

/// Returns 0 if the command cannot be measured.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn open_frame(depth: u32, stack: u64, client: u64) -> u32 {
    let Some(config) = maps::config() else { return 0 };
    try_open_frame(config, depth, stack, client).is_some().into()
}

#[inline(always)]
fn try_open_frame(config: &Config, depth: u32, stack: u64, client: u64) -> Option<()> {
    let (calls, layout) = (&STATE.calls, &config.layout);
    let queued = depth > 0;
    let (frame, kind, weight) = if queued {
        (&calls.queued, kind::QUEUED, outer_weight())
    } else {
        (&calls.outer, kind::CALL, next_weight(config))
    };
    // SAFETY: nothing that this function calls looks at a frame.
    let record = unsafe { frame.record.get() };
    let known = describe(record, config, client, kind, weight)?;
    let connection = STATE.client.get(layout.connection);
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
    frame.reply_before.set(reply::position(layout)?);
    frame.connected.set(connection != 0);
    frame.stack.set(stack);
    frame.client.set(client);

    let wide_since = if STATE.arguments.count.get() > WIDE { now_ns() } else { 0 };
    if connection != 0 {
        let (bytes, complete) = arguments::request_bytes(layout, queued, &known.word_len);
        record.request_bytes = bytes;
        if !complete {
            record.flags |= flag::INEXACT;
        }
        record.peer = peer::of(record.client, connection);
    }
    keys::gather(record);
    if wide_since != 0 {
        let elapsed = now_ns() - wide_since;
        maps::count(|counters| counters.wide_ns += elapsed);
    }
    record.stream_before = stream_offset(config);
    calls.set_depth(depth + 1);
    Some(())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn report_touched(client: u64) -> u32 {
    // SAFETY: its users never call each other.
    let record = unsafe { STATE.calls.passing.get() };
    let weight = outer_weight();
    if maps::config()
        .and_then(|config| describe(record, config, client, kind::TOUCHED, weight))
        .is_none()
    {
        maps::count(|counters| counters.lost_commands += 1);
        return 0;
    }
    keys::gather(record);
    if record.key_count > 0 {
        output::send(record);
    }
    record.key_count
}

/// Ends the innermost command if `stack` shows that it has returned.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn leave(stack: u64) -> u32 {
    match STATE.calls.entered.get() {
        0 => maps::count(|counters| counters.stray_exits += 1),
        entered => STATE.calls.entered.set(entered - 1),
    }
    let Some(config) = maps::config() else { return 0 };
    try_leave(config, stack).is_some().into()
}

#[inline(always)]
fn try_leave(config: &Config, stack: u64) -> Option<()> {
    let frame = STATE.calls.top().filter(|frame| frame.stack.get() < stack)?;
    // SAFETY: nothing that this function calls looks at a frame.
    let record = unsafe { frame.record.get() };

    // The server's own timer runs inside both traps, so it does not include them.
    match command::micros_now(&config.layout, frame.command.get()) {
        // It only falls when the statistics are reset.
        Some(micros) => record.cpu_ns = micros.saturating_sub(frame.micros_before.get()) * 1000,
        None => record.flags |= flag::INEXACT,
    }
    if record.key_count == 0 {
        // It may have been `CONFIG RESETSTAT`.
        command::forget_timers();
    }
    let before = frame.reply_before.get();
    if frame.connected.get() {
        match reply::bytes_since(&config.layout, frame.client.get(), &before) {
            Some(0) => blocked::begin_waiting(config, record.client, &before),
            Some(bytes) => record.reply_bytes = bytes,
            None => record.flags |= flag::INEXACT,
        }
    }
    record.stream_after = stream_offset(config);
    output::send(record);
    STATE.calls.set_depth(STATE.calls.depth.get() - 1);
    Some(())
}
