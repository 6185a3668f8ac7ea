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
/// Once traps take this much of a slice, they set its pace. Its true one is then judged with the
/// next so many seconds, which tell a burst that goes on from a short pipeline.
const SATURATED: f64 = 0.4;
const HORIZON: f64 = 0.0008;
/// Commands that the server may have counted before their records came.
const IN_FLIGHT: f64 = 64.0;
/// No sample stands for anything further away than this many seconds.
const REACH: f64 = 5.0;
/// A slice that none stands for waits this long for one that does.
const PATIENCE: f64 = 1.2;
/// This many probed slices in a row, all of a like pace, are steady traffic.
const STEADY: usize = 8;
/// A window that was held open is one moment all the same, and counts for this many usual ones at most.
const LARGEST: f64 = 3.0;
/// About this many samples of a long window go on into the next batch.
const KEPT: usize = 4096;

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
    is_saturated: bool,
    /// What its pace is judged by: commands, and the seconds that they would have taken unprobed.
    judged: (f64, f64),
}

struct Unprobed {
    middle: f64,
    commands: f64,
    pace: f64,
    has_waited: bool,
}

impl Probed {
    fn pace(&self) -> f64 {
        self.judged.0 / self.judged.1
    }

    fn is_like(&self, pace: f64) -> bool {
        (1.0 / ALIKE..=ALIKE).contains(&((self.pace() + CHANCE) / (pace + CHANCE)))
    }

    fn distance(&self, time: f64) -> f64 {
        (self.time.start - time).max(time - self.time.end)
    }

    /// Whether `next` is the rest of the same window, and of the same traffic.
    fn goes_on_with(&self, next: &Self) -> bool {
        let shortest = [self, next].map(|slice| slice.time.end - slice.time.start);
        self.time.end == next.time.start
            && shortest[0].min(shortest[1]) < HORIZON
            && (self.is_saturated && next.is_saturated || self.is_like(next.pace()))
    }
}

impl Timeline {
    /// `samples` are those that came in the slice, and `sampled` the commands among them.
    pub fn push(&mut self, slice: Slice, samples: Range<usize>, sampled: u64) {
        let length = slice.length.as_secs_f64().max(1e-6);
        let time = self.now..self.now + length;
        self.now = time.end;
        let counted = slice.commands as f64;
        let unprobed_length = (length - slice.held_up.as_secs_f64()).max(length / 8.0);
        let pace = counted / unprobed_length.max(HORIZON);
        let Some(trap_cost) = slice.trap_cost else {
            let commands = (counted - self.surplus.max(0.0)).max(0.0);
            self.surplus = (self.surplus - counted).max(0.0);
            self.follow_last(&time, counted, unprobed_length);
            return self.add_unprobed(&time, commands, pace);
        };
        self.surplus += sampled as f64 - counted;
        // Records that were lost, or that there was no room for.
        let missing = -self.surplus;
        if missing > IN_FLIGHT {
            self.surplus = 0.0;
            self.add_unprobed(&time, missing, pace);
        }
        let (commands, traps) = (sampled as f64, sampled as f64 * trap_cost.as_secs_f64());
        self.clusters = self.clusters.wrapping_add(1);
        let new = Probed {
            samples,
            cluster: self.clusters,
            weight: 0.0,
            time,
            commands,
            is_saturated: traps >= SATURATED * length,
            judged: (counted, unprobed_length),
        };
        match self.probed.last_mut() {
            Some(last) if last.goes_on_with(&new) => {
                (last.samples.end, last.time.end) = (new.samples.end, new.time.end);
                last.commands += commands;
                last.judged = (last.judged.0 + counted, last.judged.1 + unprobed_length);
            }
            _ => {
                self.follow_last(&new.time, counted, unprobed_length);
                self.probed.extend(Some(new).filter(|new| !new.samples.is_empty()));
            }
        }
    }

    fn add_unprobed(&mut self, time: &Range<f64>, commands: f64, pace: f64) {
        if commands > 0.0 {
            let middle = time.start.midpoint(time.end);
            self.unprobed.push(Unprobed { middle, commands, pace, has_waited: false });
        }
    }

    fn follow_last(&mut self, time: &Range<f64>, commands: f64, length: f64) {
        let last = self.probed.last_mut().filter(|last| last.is_saturated);
        if let Some(last) = last.filter(|last| time.start - last.time.end < HORIZON) {
            last.judged = (last.judged.0 + commands, last.judged.1 + length);
        }
    }

    /// Weighs the probed slices and hands them over, with the commands that none stands for.
    pub fn settle(&mut self) -> (Vec<Probed>, f64) {
        let mut unmatched = 0.0;
        self.unprobed.retain_mut(|&mut Unprobed { middle, commands, pace, ref mut has_waited }| {
            let fits = |probed: &&mut Probed| probed.commands > 0.0 && probed.is_like(pace);
            let split = self.probed.partition_point(|probed| probed.time.start < middle);
            let (earlier, later) = self.probed.split_at_mut(split);
            let sides = [earlier.iter_mut().rfind(fits), later.iter_mut().find(fits)];
            let nearest = sides
                .into_iter()
                .flatten()
                .min_by(|a, b| a.distance(middle).total_cmp(&b.distance(middle)));
            if let Some(probed) = nearest.filter(|probed| probed.distance(middle) <= REACH) {
                probed.weight += commands / probed.commands;
                return false;
            }
            unmatched += if std::mem::replace(has_waited, true) { 0.0 } else { commands };
            self.now - middle < PATIENCE
        });
        (self.probed.chunk_by_mut(|last, next| last.is_like(next.pace())))
            .filter(|stretch| stretch.len() >= STEADY)
            .for_each(even_out);
        (std::mem::take(&mut self.probed), unmatched)
    }

    pub fn forget_unmatched(&mut self) {
        self.unprobed.clear();
    }

    /// Lets the last of the settled `slices` stand for what comes next too. Returns their samples,
    /// which must begin the next batch.
    pub fn keep_last(&mut self, slices: &[Probed]) -> Range<usize> {
        let mut latest = slices.iter().rev().skip_while(|slice| slice.commands == 0.0);
        let Some(mut kept) = latest.next().cloned() else { return 0..0 };
        // One slice of a long window has too few samples for the long gap that follows.
        for earlier in latest {
            let is_same = earlier.time.end == kept.time.start && earlier.is_like(kept.pace());
            if !(is_same && earlier.is_saturated && kept.samples.len() < KEPT) {
                break;
            }
            (kept.samples.start, kept.time.start) = (earlier.samples.start, earlier.time.start);
            kept.commands += earlier.commands;
        }
        // A moment earlier, so that no new slice joins it.
        let time = kept.time.start - 1e-9..kept.time.end - 1e-9;
        self.probed.push(Probed { samples: 0..kept.samples.len(), weight: 0.0, time, ..kept });
        kept.samples
    }
}

/// Windows and gaps vary in length by chance. In steady traffic, weights that follow them only add noise.
fn even_out(stretch: &mut [Probed]) {
    let mut sizes: Vec<f64> = stretch.iter().map(|probed| probed.commands).collect();
    sizes.retain(|&commands| commands > 0.0);
    sizes.sort_by(f64::total_cmp);
    let counted = |commands: f64| commands.min(LARGEST * sizes[sizes.len() / 2]);
    let stood_for: f64 = stretch.iter().map(|probed| probed.weight * probed.commands).sum();
    let all: f64 = sizes.iter().map(|&commands| counted(commands)).sum();
    for probed in stretch.iter_mut().filter(|probed| probed.commands > 0.0) {
        probed.weight = stood_for * counted(probed.commands) / all / probed.commands;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_window_that_is_slow_to_close_stands_for_the_unprobed_traffic_after_it() {
        const TRAP: Duration = Duration::from_micros(5);
        // Each command takes a microsecond.
        let slice = |commands: u32, are_trapped: bool, trap_cost| {
            let held_up = TRAP * commands * u32::from(are_trapped);
            let length = Duration::from_micros(commands.into()) + held_up;
            Slice { length, commands: commands.into(), held_up, trap_cost }
        };
        let mut timeline = Timeline::default();
        timeline.push(slice(100, true, Some(TRAP)), 0..10_000, 10_000);
        timeline.push(slice(50_000, true, None), 0..0, 0);
        timeline.push(slice(100_000, false, None), 0..0, 0);
        let (probed, unmatched) = timeline.settle();
        assert_eq!((unmatched, (probed[0].weight * 10_000.0).round()), (0.0, 140_100.0));
    }
}
