//! Shares the cost of the scripts that only looks saw whole among the keys that they were seen to touch.

use std::collections::HashMap;

use crate::drain::{Charge, Cost, Estimate};

/// Scripts whose fragments are kept, and keys that are kept of each.
const MAX_SCRIPTS: usize = 64;
const MAX_KEYS: usize = 16_384;
const MAX_LOOKS: usize = 4096;
/// Slow inner commands that fill this much of a script's time stand for the rest too.
const NEARLY_ALL: f64 = 0.6;
/// So few looks may all have missed the inner command that fills a script.
const FEW_LOOKS_NS: f64 = 20e6;

/// A part of a script's run, with the work on its keys.
#[derive(Clone)]
pub struct Fragment {
    pub charge: Charge,
    pub cluster: u32,
    /// The time of scripts that it stands for, in nanoseconds.
    pub weight: f64,
}

#[derive(Default)]
struct Seen {
    /// Slow inner commands that looks found. Each stands for its own time alone.
    by_looks: Vec<Fragment>,
    /// These stand for all the rest.
    by_windows: Vec<Fragment>,
    keys: usize,
    /// One of the slow inner commands that filled the last runs, if any did.
    filled_by: Option<Fragment>,
    /// They have stood for a run already, and give way to new ones.
    are_used: bool,
}

/// By signature.
#[derive(Default)]
pub struct Scripts(HashMap<u64, Seen>);

impl Scripts {
    fn seen(&mut self, fragment: &Fragment) -> &mut Seen {
        let signature = fragment.charge.signature;
        if self.0.len() >= MAX_SCRIPTS && !self.0.contains_key(&signature) {
            // The one with the least time is the least likely to have been looked at.
            let time = |seen: &Seen| weight(&seen.by_looks) + weight(&seen.by_windows);
            let least = self.0.iter().min_by_key(|(_, seen)| (!seen.are_used, time(seen)));
            least.map(|(&signature, _)| signature).inspect(|least| drop(self.0.remove(least)));
        }
        self.0.entry(signature).or_default()
    }

    pub fn add_look(&mut self, fragment: Fragment) {
        let looks = &mut self.seen(&fragment).by_looks;
        match looks.len() {
            ..MAX_LOOKS => looks.push(fragment),
            // A script that runs for seconds: the earlier looks stand for the later.
            _ => looks[fragment.cluster as usize % MAX_LOOKS].weight += fragment.weight,
        }
    }

    pub fn add_window(&mut self, fragment: Fragment) {
        let seen = self.seen(&fragment);
        if std::mem::take(&mut seen.are_used) || seen.keys > MAX_KEYS {
            (seen.by_windows, seen.keys) = (Vec::new(), 0);
        }
        seen.keys += fragment.charge.keys.len().max(1);
        seen.by_windows.push(fragment);
    }

    /// `runs` are of one signature, and have their declared keys. Their looks stand for `looked_ns`.
    pub fn post(&mut self, runs: &[Charge], looked_ns: f64, post: &mut dyn FnMut(&Charge)) {
        let Some(seen) = self.0.get_mut(&runs[0].signature) else {
            return runs.iter().for_each(post);
        };
        // Earlier runs tell of these only if the declared keys say that the work is the same.
        if std::mem::replace(&mut seen.are_used, true) && runs[0].key_count == 0 {
            seen.by_windows.clear();
            seen.filled_by = None;
        }
        let mut rest = Cost::default();
        runs.iter().for_each(|run| rest += run.cost);
        let (mut looks, time) = (std::mem::take(&mut seen.by_looks), rest.cpu_ns);
        let mut part = weight(&looks) as f64 / looked_ns.max(1.0);
        if part >= NEARLY_ALL {
            (part, seen.filled_by) = (1.0, looks.last().cloned());
        } else if let Some(earlier) = seen.filled_by.take().filter(|_| looked_ns < FEW_LOOKS_NS) {
            part = 1.0;
            looks.extend(looks.is_empty().then_some(earlier));
        }
        let looked = (part * time as f64) as u64;
        let mut slow = rest.take_part(looked, time);
        if looked < time && !seen.by_windows.is_empty() {
            share_out(rest, &seen.by_windows, post);
        } else if looked < time || looks.is_empty() {
            let mut time_left = time;
            for run in runs {
                post(&Charge {
                    cost: rest.take_part(run.cost.cpu_ns.max(1), time_left),
                    ..run.clone()
                });
                time_left = time_left.saturating_sub(run.cost.cpu_ns);
            }
        } else {
            slow += rest;
        }
        share_out(slow, &looks, post);
    }
}

fn weight_of(fragment: &Fragment) -> u64 {
    (fragment.weight as u64).max(1)
}

fn weight(fragments: &[Fragment]) -> u64 {
    fragments.iter().map(weight_of).sum()
}

fn share_out(mut cost: Cost, fragments: &[Fragment], post: &mut dyn FnMut(&Charge)) {
    // Fragments that all touched the same keys leave little doubt about the rest of the runs.
    let agree = fragments.windows(2).all(|pair| pair[0].charge.keys == pair[1].charge.keys);
    let noise = if agree { (2.0 / (fragments.len() as f32 + 2.0)).sqrt() } else { 1.0 };
    let mut weight_left = weight(fragments);
    for fragment in fragments {
        let cost = cost.take_part(weight_of(fragment), weight_left);
        weight_left -= weight_of(fragment);
        let estimate =
            Estimate { seen: Cost::default(), cluster: fragment.cluster, noise: [noise; 3] };
        post(&Charge { cost, estimate: Some(estimate), inner_calls: 0, ..fragment.charge.clone() });
    }
}
