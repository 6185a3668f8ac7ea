//! Which probed slices stand for the others.
//!
//! A burst and the calm around it are different traffic, even if their command is the same. So an
//! unprobed slice goes to the nearest probed one of a like pace, and if there is none, to nobody.

use std::ops::Range;

use super::Slice;

/// Paces are alike within this factor...
const ALIKE: f64 = 4.0;
/// ...after adding this many commands a second to both, as a few in a slice are mostly chance.
const CHANCE: f64 = 4000.0;
/// Once traps take this much of a slice, the pace that it would have had without them is unknown.
const SATURATED: f64 = 0.5;
/// No sample stands for anything further away than this many seconds.
const REACH: f64 = 5.0;
/// A probed slice shorter than this, in seconds, joins the one before if their paces are alike.
const TOO_SHORT: f64 = 0.0008;

#[derive(Default)]
pub struct Timeline {
    now: f64,
    probed: Vec<Probed>,
    unprobed: Vec<Unprobed>,
    /// Samples beyond what the server had counted when their slice ended, as disarming takes time.
    surplus: f64,
    clusters: u32,
}

#[derive(Clone)]
pub struct Probed {
    pub samples: Range<usize>,
    pub cluster: u32,
    /// The commands that it stands for besides its own, for each of its own.
    pub weight: f64,
    time: Range<f64>,
    commands: f64,
    trap_cost: f64,
}

struct Unprobed {
    middle: f64,
    commands: f64,
    pace: f64,
}

impl Probed {
    /// The least and the most commands a second that the server would have run unprobed.
    fn paces(&self) -> (f64, f64) {
        let (length, traps) = (self.time.end - self.time.start, self.commands * self.trap_cost);
        if traps >= SATURATED * length {
            return (SATURATED / self.trap_cost, f64::INFINITY);
        }
        let pace = self.commands / (length - traps);
        (pace, pace)
    }

    fn is_like(&self, (least, most): (f64, f64)) -> bool {
        let ours = self.paces();
        ours.0 + CHANCE <= ALIKE * (most + CHANCE) && least + CHANCE <= ALIKE * (ours.1 + CHANCE)
    }

    fn distance(&self, time: f64) -> f64 {
        (self.time.start - time).max(time - self.time.end)
    }
}

impl Timeline {
    /// `samples` are those that came in the slice, and `sampled` the commands among them.
    pub fn push(&mut self, slice: Slice, samples: Range<usize>, sampled: u64) {
        let length = slice.length.as_secs_f64().max(1e-6);
        let time = self.now..self.now + length;
        self.now = time.end;
        let Some(trap_cost) = slice.trap_cost else {
            let commands = (slice.commands as f64 - self.surplus.max(0.0)).max(0.0);
            self.surplus = (self.surplus - slice.commands as f64).max(0.0);
            if commands > 0.0 {
                let middle = time.start.midpoint(time.end);
                self.unprobed.push(Unprobed { middle, commands, pace: commands / length });
            }
            return;
        };
        self.surplus += sampled as f64 - slice.commands as f64;
        if samples.is_empty() {
            return;
        }
        self.clusters = self.clusters.wrapping_add(1);
        let (commands, trap_cost) = (sampled as f64, trap_cost.as_secs_f64());
        let new =
            Probed { samples, cluster: self.clusters, weight: 0.0, time, commands, trap_cost };
        match self.probed.last_mut() {
            Some(last)
                if last.time.end == new.time.start
                    && length.min(last.time.end - last.time.start) < TOO_SHORT
                    && last.paces().1.is_finite() == new.paces().1.is_finite()
                    && last.is_like(new.paces()) =>
            {
                (last.samples.end, last.time.end) = (new.samples.end, new.time.end);
                last.commands += commands;
            }
            _ => self.probed.push(new),
        }
    }

    /// Weighs the probed slices and hands them over.
    pub fn settle(&mut self) -> Vec<Probed> {
        for Unprobed { middle, commands, pace } in self.unprobed.drain(..) {
            let fits = |probed: &&mut Probed| probed.commands > 0.0 && probed.is_like((pace, pace));
            let split = self.probed.partition_point(|probed| probed.time.start < middle);
            let (earlier, later) = self.probed.split_at_mut(split);
            let candidates =
                earlier.iter_mut().rfind(fits).into_iter().chain(later.iter_mut().find(fits));
            let nearest =
                candidates.min_by(|a, b| a.distance(middle).total_cmp(&b.distance(middle)));
            if let Some(probed) = nearest.filter(|probed| probed.distance(middle) <= REACH) {
                probed.weight += commands / probed.commands;
            }
        }
        std::mem::take(&mut self.probed)
    }

    /// Lets a settled slice, whose samples now begin the batch, stand for what comes next too.
    pub fn keep(&mut self, probed: &Probed) {
        let time = probed.time.start - 1e-9..probed.time.end - 1e-9;
        self.probed.push(Probed {
            samples: 0..probed.samples.len(),
            weight: 0.0,
            time,
            ..probed.clone()
        });
    }
}
