//! A server that runs a seeded load, with probes, looks and an engine that are as late and as costly
//! as real ones. It keeps the truth.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytemuck::Zeroable;
use hotkeys_ebpf::abi::{KeySpec, Peer, Rule, flag};

use super::load::{Load, Request};
use crate::{
    drain::{Charge, Cost, Event, Origin, script},
    rank::tally::{Scope, Tally},
    sampling::{
        Connections, Estimator, LOOK_PERIOD, Look, RunId, SLOW, Slice, Timer,
        pacer::{Goal, Pacer, Step, Tick},
    },
    server::commands::{Command, CommandTable, Effect},
};

pub const COMMANDS: [&str; 5] = ["get", "incr", "sort", "hget", "eval"];
const TRAP: f64 = 4e-6;
/// Reading and answering a request.
const NETWORK: f64 = 1e-6;
/// How long a look takes to read a command, sleep and wake, on average.
const LOOK_WAIT: Duration = Duration::from_micros(170);

pub struct Outcome {
    pub tally: Tally,
    pub truth: HashMap<String, Cost>,
    pub timers: Vec<Option<Timer>>,
    /// The share of the time that went to traps.
    pub overhead: f64,
    pub windows: u32,
}

/// What the engine does next.
#[derive(Clone, Copy, PartialEq)]
enum Action {
    Step,
    Armed(Duration),
    Disarmed,
}

pub struct Simulation {
    /// How long arming takes, in seconds; disarming takes half as long.
    pub arming_time: f64,
    /// The chance that the engine wakes milliseconds late.
    pub lateness: f64,
    /// By connection, the bytes read since the last settlement.
    pub inflow: Option<Vec<u64>>,
    random: fastrand::Rng,
    table: CommandTable,
    pacer: Pacer,
    estimator: Estimator,
    outcome: Outcome,
    now: f64,
    /// Differs for each arming; `None` while the probes are out.
    arming: Option<u32>,
    next_action: (f64, Action),
    tick: Tick,
    tick_began: f64,
    look_times: [f64; 2],
    /// The command that a look would find, and when it began and will have ended.
    running: Option<(Charge, f64)>,
    /// The part of the running script that the probes have seen in this arming.
    fragment: Option<Charge>,
}

fn nanos(seconds: f64) -> u64 {
    (seconds * 1e9) as u64
}

impl Simulation {
    pub fn new(goal: Goal, seed: u64) -> Self {
        let mut table = CommandTable::default();
        for name in COMMANDS {
            let mut rule = Rule { spec_count: 1, ..Rule::zeroed() };
            rule.specs[0] = KeySpec { begin: 1, step: 1, ..KeySpec::default() };
            table.insert(Command {
                name: name.into(),
                rule,
                effect: Effect::Read,
                incomplete: false,
            });
        }
        let timers = vec![Some(Timer::default()); COMMANDS.len() + 1];
        let (trap, random) = (Duration::from_secs_f64(TRAP), fastrand::Rng::with_seed(seed));
        let mut pacer = Pacer::new(goal, trap, fastrand::Rng::with_seed(!seed));
        let scope =
            Scope { metrics: flag::CPU | flag::NET, only_selected_slots: false, capacity: 4096 };
        Self {
            arming_time: 2e-4,
            lateness: 0.02,
            inflow: Some(vec![0; 256]),
            next_action: (pacer.begin_sampling().as_secs_f64(), Action::Step),
            estimator: Estimator::new(&timers, trap, Connections::default()),
            outcome: Outcome {
                tally: Tally::new(scope, Arc::new([])),
                truth: HashMap::new(),
                timers,
                overhead: 0.0,
                windows: 0,
            },
            random,
            table,
            pacer,
            now: 0.0,
            arming: Some(0),
            tick: Tick::default(),
            tick_began: 0.0,
            look_times: [0.0, 1e-3],
            running: None,
            fragment: None,
        }
    }

    pub fn run(mut self, mut load: Load, seconds: f64) -> Outcome {
        while self.now < seconds {
            let (arrival, request) = load.next(self.now);
            self.pass((arrival - self.now).max(0.0) + NETWORK);
            self.execute(&request);
        }
        self.end_slice();
        self.settle();
        self.outcome.overhead /= self.now;
        self.outcome
    }

    fn id(&self, command: &str) -> u16 {
        self.table.id_of(command).expect("the command is in the table")
    }

    fn charge(&self, request: &Request) -> Charge {
        let command = self.id(request.command);
        let ordinal =
            self.outcome.timers[usize::from(command)].map_or(0, |timer| timer.ordinal) + 1;
        let peer = Peer { descriptor: request.connection.into(), ..Peer::default() };
        let origin = Origin { command, peer, ..Origin::default() };
        let cost = Cost { calls: 1, bytes_in: 30, ..Cost::default() };
        let mut charge = Charge {
            cost,
            origin,
            ordinal,
            key_count: 1,
            flags: flag::CPU | flag::NET,
            ..Charge::default()
        };
        charge.keys.push(request.key.as_bytes());
        charge.signature = if request.inner_calls > 0 { script::signature(&charge) } else { 0 };
        charge
    }

    fn execute(&mut self, request: &Request) {
        self.inflow.iter_mut().for_each(|bytes| bytes[usize::from(request.connection)] += 30);
        let began_in = self.trap();
        let (began, is_slow) =
            (self.now, request.time >= SLOW.as_secs_f64() || request.inner_calls > 0);
        let mut charge = (is_slow || began_in.is_some()).then(|| self.charge(request));
        self.running = charge.clone().filter(|_| is_slow).map(|charge| (charge, f64::INFINITY));
        for _ in 0..request.inner_calls {
            self.execute_inner(began_in);
        }
        self.running.iter_mut().for_each(|(_, end)| *end = self.now + request.time);
        self.pass(request.time);
        self.running = None;

        // The server's clock has whole microseconds.
        let cpu_ns = (nanos(self.now) / 1000 - nanos(began) / 1000) * 1000;
        let cost = Cost {
            calls: 1,
            cpu_ns,
            bytes_in: 30,
            bytes_out: request.reply_bytes,
            bytes_to_replicas: 0,
        };
        self.count(request.command, cpu_ns);
        match self.outcome.truth.get_mut(&*request.key) {
            Some(truth) => *truth += cost,
            None => drop(self.outcome.truth.insert(request.key.to_string(), cost)),
        }
        let fragment = self.fragment.take();
        match (&mut charge, fragment) {
            (Some(charge), _) if began_in.is_some() && began_in == self.arming => {
                (charge.cost, charge.inner_calls) = (cost, request.inner_calls);
                self.estimator.observe(Event::Charge(charge));
            }
            (_, Some(fragment)) => self.estimator.observe(Event::Fragment(&fragment)),
            _ => {}
        }
    }

    fn execute_inner(&mut self, script_began_in: Option<u32>) {
        const TIME: u64 = 1000;
        let began_in = self.trap();
        self.pass(1e-6);
        self.count("hget", TIME / 4);
        if began_in.is_none() || began_in != self.arming {
            return;
        }
        let command = self.id("hget");
        self.estimator.observe(Event::Uncharged { command, cpu_ns: TIME / 4 });
        let fragment = self.fragment.get_or_insert_with(|| {
            let mut script = self.running.as_ref().expect("a script is running").0.clone();
            script.cost.calls = (script_began_in == began_in).into();
            script.work.by_key = vec![0];
            script
        });
        fragment.work.by_key[0] += TIME;
    }

    /// Returns the arming, if the probes are in.
    fn trap(&mut self) -> Option<u32> {
        let arming = self.arming?;
        self.tick.spent += Duration::from_secs_f64(TRAP);
        self.outcome.overhead += TRAP;
        self.pass(TRAP);
        Some(arming)
    }

    fn count(&mut self, command: &str, cpu_ns: u64) {
        let id = usize::from(self.id(command));
        let timer = self.outcome.timers[id].get_or_insert_default();
        *timer = Timer {
            calls: timer.calls + 1,
            cpu_ns: timer.cpu_ns + cpu_ns,
            ordinal: timer.ordinal + 1,
        };
        self.tick.commands += 1;
    }

    /// Lets time go by, and the daemon do what falls due in it.
    fn pass(&mut self, seconds: f64) {
        let end = self.now + seconds;
        while self.next_action.0.min(self.look_times[1]) < end {
            self.now = self.next_action.0.min(self.look_times[1]);
            if self.now == self.next_action.0 { self.act() } else { self.look() }
        }
        self.now = end;
    }

    fn delay(&mut self) -> f64 {
        2e-5 + if self.random.f64() < self.lateness { 3e-3 * self.random.f64() } else { 0.0 }
    }

    fn look(&mut self) {
        let stands_for = Duration::from_secs_f64(self.now - self.look_times[0]);
        let period = LOOK_PERIOD.as_secs_f64() * (0.8 + 0.4 * self.random.f64());
        self.look_times = [self.now, self.now + period + self.delay()];
        let wait = LOOK_WAIT.as_secs_f64() * (0.8 + 0.4 * self.random.f64());
        self.estimator.note_wait(LOOK_WAIT);
        if let Some((charge, _)) = self.running.as_ref().filter(|(_, end)| *end >= self.now + wait)
        {
            let (run, charge) = (RunId::of(charge), Some(charge.clone()));
            self.estimator.look(Look {
                run,
                at_ns: nanos(self.now),
                stands_for,
                charge,
                fragment: None,
            });
        }
    }

    fn end_slice(&mut self) -> Tick {
        let elapsed =
            Duration::from_secs_f64(self.now - std::mem::replace(&mut self.tick_began, self.now));
        let tick = Tick { elapsed, ..std::mem::take(&mut self.tick) };
        let trap_cost = self.arming.map(|_| Duration::from_secs_f64(TRAP));
        self.estimator.end_slice(Slice {
            length: elapsed,
            commands: tick.commands,
            held_up: tick.spent,
            trap_cost,
        });
        tick
    }

    fn settle(&mut self) {
        let inflow = self.inflow.iter_mut().flatten().map(|bytes| Some(std::mem::take(bytes)));
        self.estimator.note_wire(None, &inflow.collect::<Vec<_>>());
        let Outcome { tally, timers, .. } = &mut self.outcome;
        let readings = self.estimator.settle(timers, &self.table, &mut |charge| tally.post(charge));
        tally.readings += &readings;
        tally.rank_queued();
    }

    fn act(&mut self) {
        let action = self.next_action.1;
        if action == Action::Disarmed
            && let Some(fragment) = self.fragment.take()
        {
            self.estimator.observe(Event::Fragment(&fragment));
        }
        let mut tick = self.end_slice();
        let step = match action {
            Action::Armed(wait) => {
                self.outcome.windows += 1;
                (self.arming, tick.arming) = (Some(self.outcome.windows), tick.elapsed);
                self.pacer.note_arming(&tick);
                Step::Wait(wait)
            }
            Action::Disarmed => {
                (self.arming, tick.arming) = (None, tick.elapsed);
                self.pacer.step(&tick)
            }
            Action::Step => self.pacer.step(&tick),
        };
        let (wait, action) = match step {
            Step::Wait(wait) => (wait.as_secs_f64() + self.delay(), Action::Step),
            Step::Arm(wait) => (self.arming_time, Action::Armed(wait)),
            Step::Disarm => (self.arming_time / 2.0, Action::Disarmed),
            Step::StopSampling => (self.pacer.begin_sampling().as_secs_f64(), Action::Step),
        };
        self.next_action = (self.now + wait, action);
        if self.estimator.is_ripe() && action == Action::Step {
            self.settle();
        }
    }
}
