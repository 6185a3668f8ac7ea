//! One look: who is being served, with what, and whether that is still so a moment later.

use std::{
    cell::RefCell,
    sync::Arc,
    time::{Duration, Instant},
};

use hotkeys_ebpf::abi::{Layout, MAX_KEYS, content, flag};
use rustix::time::{ClockId, clock_gettime};

use super::{
    arguments::LiveArguments,
    scripts::{self, StandIns},
    timers::TimerTable,
};
use crate::{
    drain::{Charge, Origin, Running, Subject, contents::Interpreter, locate, script},
    layout::Calibration,
    probe::PeerFinder,
    sampling::{Bound, LOOK_PERIOD, Look, RunId, SLOW, Timer},
    server::{commands::CommandTable, memory::Memory, process::Process},
};

/// Arguments that a first look reads, as the command may be about to end.
const AT_FIRST: u32 = 4;
/// Clients that are searched for a descriptor, from the newest.
const MAX_CLIENTS: usize = 1024;
/// The mean wait follows this many looks.
const WAITS_REMEMBERED: u32 = 32;

pub struct Reader {
    process: Arc<Process>,
    calibration: Calibration,
    table: Arc<CommandTable>,
    peers: Arc<PeerFinder>,
    timers: TimerTable,
    stand_ins: StandIns,
    interpreter: RefCell<Interpreter>,
    /// What the last look found.
    current: Option<Current>,
    /// The last run that any look found, until its command's timer has grown.
    awaited: Option<(RunId, Call)>,
    /// The mean time from finding a command to checking that it goes on, and how many looks that is of.
    wait: (Duration, u32),
}

struct Current {
    call: Call,
    since: Instant,
    charge: Charge,
    /// All its keys have been read.
    is_complete: bool,
}

/// One run of one command. It is over once any of this changes.
#[derive(Clone, Copy, PartialEq)]
struct Call {
    client: u64,
    command: u64,
    argv: u64,
    argc: u32,
    /// The server's count of the command's runs before this one.
    earlier_calls: u64,
    earlier_micros: u64,
}

impl Reader {
    pub fn new(
        process: Arc<Process>,
        calibration: Calibration,
        table: Arc<CommandTable>,
        peers: Arc<PeerFinder>,
    ) -> Self {
        let timers = TimerTable::new(calibration.layout, &calibration.running.commands, &*process);
        Self {
            process,
            calibration,
            table,
            peers,
            timers,
            stand_ins: StandIns::default(),
            interpreter: RefCell::default(),
            current: None,
            awaited: None,
            wait: (SLOW, 0),
        }
    }

    pub fn process(&self) -> &Process {
        &self.process
    }

    pub fn set_table(&mut self, table: Arc<CommandTable>) {
        self.table = table;
    }

    pub fn timers(&mut self) -> Vec<Option<Timer>> {
        self.timers.read(&self.table, &*self.process)
    }

    fn layout(&self) -> &Layout {
        &self.calibration.layout
    }

    fn call_of(&self, client: u64) -> Option<Call> {
        let (layout, command) = (self.layout(), self.calibration.running.command);
        let from = layout.argc.min(layout.argv).min(command);
        let mut copy = vec![0; (layout.argc.max(layout.argv).max(command) + 8 - from) as usize];
        self.process.read(client.checked_add(from.into())?, &mut copy)?;
        let word =
            |at: u32| bytemuck::pod_read_unaligned::<u64>(&copy[(at - from) as usize..][..8]);
        let (command, argv, argc) = (word(command), word(layout.argv), word(layout.argc) as u32);
        (command != 0 && argv != 0 && argc != 0).then_some(())?;
        let [earlier_micros, earlier_calls] = self.timers.statistics(command, &*self.process)?;
        Some(Call { client, command, argv, argc, earlier_calls, earlier_micros })
    }

    fn served_call(&self) -> Option<Call> {
        let client = self.process.word(self.calibration.running.current_client, 0)?;
        self.call_of((client != 0).then_some(client)?)
    }

    fn goes_on(&self, call: &Call) -> bool {
        let statistics = self.timers.statistics(call.command, &*self.process);
        statistics.is_some_and(|[_, calls]| calls == call.earlier_calls)
            && self.served_call() == Some(*call)
    }

    /// `stands_for` is the time since the last look.
    pub fn look(&mut self, stands_for: Duration) -> Option<Look> {
        let (began, last) = (Instant::now(), self.current.take());
        let call = self.served_call()?;
        let id = self.timers.identify(call.command, &self.table, &*self.process)?;
        let last = last.filter(|last| last.call == call);
        if last.is_none() && !self.goes_on(&call) {
            return None;
        }
        let is_complete = last.is_some() || call.argc <= AT_FIRST;
        let mut described = match &last {
            Some(last) if last.is_complete => None,
            _ => Some(self.describe(&call, id, if is_complete { MAX_KEYS } else { AT_FIRST })?),
        };
        let inner = self.inner_command(&call, id);

        // Spinning could take the very core that the server needs to get on.
        std::thread::sleep(SLOW);
        self.note_wait(began.elapsed());
        let inner =
            inner.filter(|(call, _)| self.call_of(call.client) == Some(*call) && self.is_nested());
        if !self.goes_on(&call) {
            return None;
        }
        let mut charge = match (&mut described, &last) {
            (Some(charge), _) => {
                self.add_client(call.client, charge);
                charge.clone()
            }
            (None, last) => last.as_ref()?.charge.clone(),
        };
        if let Some((_, scan)) = inner.as_ref().filter(|(_, inner)| inner.key_count == 0)
            && scan.subject != charge.subject
        {
            charge.subject = scan.subject.clone();
            described = Some(charge.clone());
        }
        let fragment = inner.filter(|(_, inner)| inner.key_count > 0).map(|(_, inner)| {
            let (mut touched, mut fragment) = (script::Touched::default(), charge.clone());
            touched.add(&inner);
            touched.give_to(&mut fragment, false);
            fragment
        });
        let run = RunId::of(&charge);
        self.current = Some(Current {
            call,
            since: last.map_or(began, |last| last.since),
            charge,
            is_complete,
        });
        let at_ns = Duration::try_from(clock_gettime(ClockId::Monotonic)).ok()?.as_nanos() as u64;
        Some(Look { run, at_ns, stands_for, charge: described, fragment })
    }

    pub fn wait(&self) -> Duration {
        self.wait.0
    }

    fn note_wait(&mut self, wait: Duration) {
        let (mean, count) = (self.wait.0, (self.wait.1 + 1).min(WAITS_REMEMBERED));
        // A look that lost its core for long says nothing of the next.
        self.wait = ((mean * (count - 1) + wait.min(LOOK_PERIOD / 2)) / count, count);
    }

    /// Call this after each look. Returns what a run that has just ended added to its timer.
    pub fn take_bound(&mut self) -> Option<Bound> {
        let current = self.current.as_ref().map(|found| (RunId::of(&found.charge), found.call));
        let (run, call) = std::mem::replace(&mut self.awaited, current)?;
        (current != Some((run, call))).then_some(())?;
        let [micros, calls] = self.timers.statistics(call.command, &*self.process)?;
        if calls == call.earlier_calls {
            self.awaited.get_or_insert((run, call));
        }
        Some(Bound {
            run,
            others: calls.checked_sub(call.earlier_calls)?.checked_sub(1)?,
            cpu_ns: micros.checked_sub(call.earlier_micros)?.saturating_mul(1000),
            usual_ns: call.earlier_micros.saturating_mul(1000) / call.earlier_calls.max(1),
        })
    }

    /// What the last look found, if that is still running.
    pub fn running(&mut self) -> Option<Running> {
        let current = self.current.as_ref().filter(|current| self.goes_on(&current.call))?;
        let (call, elapsed, mut charge) =
            (current.call, current.since.elapsed(), current.charge.clone());
        let inner = self.inner_command(&call, charge.origin.command);
        if let Some((_, inner)) =
            inner.filter(|(call, _)| self.call_of(call.client) == Some(*call) && self.is_nested())
        {
            match inner.key_count {
                0 => charge.subject = inner.subject,
                count => (charge.keys, charge.key_count) = (inner.keys, count),
            }
        }
        charge.cost = Default::default();
        Some(Running { charge, elapsed })
    }

    fn arguments(&self, argv: u64, count: u32) -> LiveArguments<'_> {
        LiveArguments { memory: &*self.process, layout: self.layout(), argv, count }
    }

    /// With up to `most` of its keys, which then stand for all of them.
    fn describe(&self, call: &Call, id: u16, most: u32) -> Option<Charge> {
        let command = self.table.get(id);
        let arguments = self.arguments(call.argv, call.argc);
        let mut positions = locate::key_positions(&command.rule, &arguments);
        let is_script = script::is_script(command);
        // A script's declared keys identify it, so it needs them all.
        if positions.len() > most as usize && !is_script {
            fastrand::shuffle(&mut positions);
            positions.truncate(most as usize);
        }
        let mut charge = Charge {
            origin: Origin { command: id, effect: command.effect, ..Origin::default() },
            key_count: positions.len() as u32,
            ordinal: (call.earlier_calls as u32).wrapping_add(1),
            flags: if command.incomplete { flag::INEXACT } else { 0 },
            ..Charge::default()
        };
        for &position in positions.iter().take(MAX_KEYS as usize) {
            arguments.push_key(position, &mut charge.keys)?;
        }
        charge.cost.bytes_in = arguments.request_bytes(most.min(64))?;
        let content = content::of(&command.name);
        if content != content::NONE {
            let noted = arguments.noted(content, &positions);
            self.interpreter.borrow_mut().apply(command, &noted, &mut charge);
        }
        if is_script {
            charge.signature = script::signature(&charge);
        }
        Some(charge)
    }

    fn is_nested(&self) -> bool {
        scripts::is_nested(&self.calibration.running, &*self.process)
    }

    /// The command with keys or a pattern that a script is in the middle of.
    fn inner_command(&mut self, outer: &Call, id: u16) -> Option<(Call, Charge)> {
        (script::is_script(self.table.get(id)) && self.is_nested()).then_some(())?;
        let known = self.stand_ins.known().to_vec();
        let (call, id) = self.busy_stand_in(&known).or_else(|| {
            let neighbours =
                self.stand_ins.search(outer.client, &self.calibration.running, &self.process);
            self.busy_stand_in(&neighbours)
        })?;
        self.stand_ins.prefer(call.client);
        (self.call_of(call.client) == Some(call)).then_some(())?;
        let inner = self.describe(&call, id, AT_FIRST)?;
        (inner.key_count > 0 || matches!(inner.subject, Subject::Pattern(_)))
            .then_some((call, inner))
    }

    fn busy_stand_in(&mut self, candidates: &[u64]) -> Option<(Call, u16)> {
        candidates.iter().find_map(|&client| {
            let call = self.call_of(client).filter(|_| self.descriptor_of(client).is_none())?;
            Some((call, self.timers.identify(call.command, &self.table, &*self.process)?))
        })
    }

    fn descriptor_of(&self, client: u64) -> Option<u32> {
        let Layout { connection, connection_fd, .. } = *self.layout();
        match connection_fd {
            // Redis 5 has the descriptor itself there, or -1.
            0 => self.process.int(client, connection).filter(|&descriptor| descriptor != u32::MAX),
            _ => self.process.int(self.process.word(client, connection)?, connection_fd),
        }
    }

    /// Fills in what the client tells of a charge.
    fn add_client(&self, client: u64, charge: &mut Charge) {
        let origin = &mut charge.origin;
        origin.client = self.process.word(client, 0).unwrap_or(0);
        // A name that is freed as it is read could be anything, so it must read the same twice.
        let caller = || self.arguments(0, 0).caller(client, self.calibration.contents.offsets());
        let first = caller();
        let is_steady = first == caller() && self.process.word(client, 0) == Some(origin.client);
        charge.caller = is_steady.then(|| Arc::new(first));
        let database =
            self.process.word(client, self.layout().database).zip(self.calibration.database_id);
        origin.database =
            database.and_then(|(database, id)| self.process.int(database, id)).unwrap_or(0);
        if origin.peer.family == 0 {
            origin.peer =
                self.descriptor_of(client).and_then(|fd| self.peers.find(fd)).unwrap_or_default();
        }
    }

    /// The same, for the client with this descriptor, if it is among the newest.
    pub fn add_client_at(&self, descriptor: u32, charge: &mut Charge) {
        let last = self.calibration.running.clients.and_then(|list| self.process.word(list, 8));
        let nodes = std::iter::successors(last, |&node| self.process.word(node, 0));
        let mut clients = nodes.take(MAX_CLIENTS).filter_map(|node| self.process.word(node, 16));
        if let Some(client) = clients.find(|&client| self.descriptor_of(client) == Some(descriptor))
        {
            self.add_client(client, charge);
        }
    }
}
