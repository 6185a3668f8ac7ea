//! Holds the estimates for each command to the server's own count of its calls and its time.
//!
//! Estimates are cut to those totals, and raised towards them only as far as their own noise allows.
//! What is left has no sample, and is reported as such.

use super::{LOOK_PERIOD, Readings, SLOW, Timer, Timers, Unsampled};

/// A shortfall of this many calls may be chance, and a later sample may make up for it.
const CARRIED_CALLS: f64 = 30_000.0;
/// A probed command runs on colder caches, so its time may be off by about this share.
const TIME_BIAS: f64 = 0.4;

/// Looks may meet this many times fewer short runs than is to be expected.
const GLIMPSE_LUCK: f64 = 4.0;

/// An estimate, and its variance.
#[derive(Clone, Copy, Debug, Default)]
pub struct Guess {
    pub value: f64,
    pub variance: f64,
}

impl Guess {
    fn most(self) -> f64 {
        self.value + 2.0 * self.variance.sqrt()
    }
}

/// What the samples and the looks say of the runs of one command that were not probed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    pub sampled_calls: Guess,
    pub sampled_ns: Guess,
    /// Runs that were looked at, and those among them that were looked at only once.
    pub runs: f64,
    pub glimpsed_runs: f64,
    pub looked_ns: Guess,
}

/// What that evidence may be charged.
#[derive(Clone, Copy, Debug, Default)]
pub struct Grant {
    pub sampled_calls: f64,
    pub sampled_ns: f64,
    /// Runs that no look saw, for the glimpsed ones to stand for.
    pub unseen_runs: f64,
    pub looked_ns: f64,
    /// The grant covers nearly all that the server counted, so the totals have no error.
    pub is_whole: bool,
}

#[derive(Clone, Copy, Default)]
struct Account {
    timer: Option<Timer>,
    /// Counted by the server and not charged yet. A record may be ahead of the timer for a moment.
    calls: f64,
    cpu_ns: f64,
    /// As much of that as has been reported as unsampled.
    reported: Unsampled,
    /// The most time that may be carried on as noise.
    leeway_ns: f64,
    /// Of the calls, those that ran at a pace which no sample had. No estimate is raised to them.
    aside: f64,
}

#[derive(Default)]
pub struct Books {
    accounts: Vec<Account>,
}

impl Books {
    fn account(&mut self, command: u16) -> &mut Account {
        let index = usize::from(command);
        if index >= self.accounts.len() {
            self.accounts.resize(index + 1, Account::default());
        }
        &mut self.accounts[index]
    }

    pub fn is_usually_slow(&mut self, command: u16) -> bool {
        let is_slow = |timer: Timer| timer.cpu_ns > SLOW.as_nanos() as u64 * timer.calls;
        self.account(command).timer.is_some_and(is_slow)
    }

    /// Books what was measured.
    pub fn pay(&mut self, command: u16, calls: u64, cpu_ns: u64) {
        let account = self.account(command);
        account.calls -= calls as f64;
        account.cpu_ns -= cpu_ns as f64;
    }

    pub fn read(&mut self, timers: &Timers) {
        for (command, &timer) in (0..).zip(timers) {
            let account = self.account(command);
            match (std::mem::replace(&mut account.timer, timer), timer) {
                (Some(before), Some(now)) => {
                    account.calls += now.calls.saturating_sub(before.calls) as f64;
                    account.cpu_ns += now.cpu_ns.saturating_sub(before.cpu_ns) as f64;
                }
                // A timer that has just been found counts from 0.
                (None, Some(now)) => {
                    (account.calls, account.cpu_ns) = (now.calls as f64, now.cpu_ns as f64)
                }
                (_, None) => {}
            }
        }
    }

    /// Finds `calls` among the commands whose estimates fall short, in proportion to that.
    pub fn set_aside(&mut self, calls: f64, evidence: impl Fn(u16) -> Evidence) {
        let shortfall = |command, account: &Account| {
            let Evidence { sampled_calls, runs, .. } = evidence(command);
            let fresh = account.calls - account.reported.calls as f64;
            account.timer.map_or(0.0, |_| (fresh - sampled_calls.value - runs).max(0.0))
        };
        let all: f64 =
            (0..).zip(&self.accounts).map(|(command, account)| shortfall(command, account)).sum();
        for (command, account) in (0..).zip(&mut self.accounts) {
            account.aside += shortfall(command, account) * (calls / all.max(1.0)).min(1.0);
        }
    }

    /// Looks see a run only if it goes on for `wait_ns`.
    pub fn grant(&mut self, command: u16, evidence: &Evidence, wait_ns: f64) -> Grant {
        let Evidence { sampled_calls, sampled_ns, runs, glimpsed_runs, mut looked_ns } = *evidence;
        let account = self.account(command);
        if account.timer.is_none() {
            let (sampled_ns, looked_ns) = (sampled_ns.value, looked_ns.value);
            return Grant {
                sampled_calls: sampled_calls.value,
                sampled_ns,
                looked_ns,
                ..Grant::default()
            };
        }
        let (calls, time) = ((account.calls - runs).max(0.0), account.cpu_ns.max(0.0));
        let raised = (calls - account.aside).clamp(sampled_calls.value, sampled_calls.most());
        let mut grant = Grant { sampled_calls: raised.min(calls), ..Grant::default() };
        // Looks meet a command that is slow on average far more often than windows do.
        let is_slow = time >= SLOW.as_nanos() as f64 * (calls + runs);
        if is_slow && glimpsed_runs > 0.0 {
            grant.sampled_calls = sampled_calls.value.min(calls);
        }
        if is_slow || sampled_calls.value == 0.0 {
            // Looks would have met more of them if they were long. Those may be a script's instead.
            let left = calls - grant.sampled_calls;
            let each = (time - looked_ns.value - sampled_ns.value) / left.max(1.0);
            let in_sight = ((each - wait_ns) / GLIMPSE_LUCK).max(SLOW.as_nanos() as f64);
            let runs_in_a_period = LOOK_PERIOD.as_nanos() as f64 / in_sight;
            let unseen = left.min(glimpsed_runs * runs_in_a_period).floor();
            grant.unseen_runs = if each < LOOK_PERIOD.as_nanos() as f64 { unseen } else { 0.0 };
            // No sample stands for the start of these.
            looked_ns.value += grant.unseen_runs * each.clamp(0.0, wait_ns);
        }
        let unexplained = calls - grant.sampled_calls - grant.unseen_runs;
        if runs > 0.0 && (calls < 0.5 || is_slow && unexplained < 1.0 && glimpsed_runs > 0.0) {
            // Every run is accounted for, so all the time that samples do not stand for is the looks'.
            let part = grant.sampled_calls / sampled_calls.value.max(1.0);
            grant.sampled_ns = (sampled_ns.value * part).min(time);
            grant.looked_ns = time - grant.sampled_ns;
        } else {
            // With the calls known, what is left in doubt is how long each took.
            let value = sampled_ns.value
                * if sampled_calls.value >= 1.0 {
                    grant.sampled_calls / sampled_calls.value
                } else {
                    1.0
                };
            let sampled_ns = Guess { value, variance: (TIME_BIAS * value).powi(2) };
            // The less certain estimate takes more of the difference. A look may also have found
            // the server preempted outside its timer, so the fast commands keep a part regardless.
            let difference = time - sampled_ns.value - looked_ns.value;
            let sampled_part =
                sampled_ns.variance / (sampled_ns.variance + looked_ns.variance).max(1e-9);
            let sampled = (value + difference * sampled_part).max(value / 3.0).min(time);
            grant.looked_ns = (time - sampled.min(sampled_ns.most())).min(looked_ns.most());
            let claimable = 1.0 - account.aside.min(calls - grant.sampled_calls) / calls.max(1.0);
            grant.sampled_ns = ((time - grant.looked_ns) * claimable).clamp(0.0, sampled_ns.most());
        }
        account.calls -= runs + grant.sampled_calls + grant.unseen_runs;
        account.cpu_ns -= grant.sampled_ns + grant.looked_ns;
        account.leeway_ns = 2.0 * (sampled_ns.variance + looked_ns.variance).sqrt();
        grant.is_whole = account.calls <= 0.02 * calls && account.cpu_ns <= 0.05 * time;
        grant
    }

    /// The mean time of each command's calls that are not charged yet.
    pub fn unpaid_means(&self) -> impl Iterator<Item = (u16, f64)> {
        ((0..).zip(&self.accounts))
            .filter(|(_, account)| account.timer.is_some() && account.calls >= 1.0)
            .map(|(command, account)| (command, account.cpu_ns / account.calls))
    }

    /// Takes the calls that are left and not set aside, with their time, up to `most_ns` each.
    pub fn take_rest(&mut self, command: u16, most_ns: f64) -> Option<(u64, u64)> {
        let account = self.account(command);
        let calls = Some((account.calls - account.aside).floor()).filter(|&calls| calls >= 1.0)?;
        let cpu_ns = calls * (account.cpu_ns / account.calls).clamp(0.0, most_ns);
        self.pay(command, calls as u64, cpu_ns as u64);
        Some((calls as u64, cpu_ns as u64))
    }

    /// Writes off up to `cpu_ns` of what is left of those commands that `may_be_inner`: the timers
    /// count a script's commands twice, and that much of scripts was charged with no sample of them.
    pub fn absorb_into_scripts(&mut self, cpu_ns: f64, may_be_inner: impl Fn(u16) -> bool) {
        let mut inner: Vec<&mut Account> = ((0..).zip(&mut self.accounts))
            .filter(|(command, account)| account.timer.is_some() && may_be_inner(*command))
            .map(|(_, account)| account)
            .collect();
        let fresh = |account: &Account| (account.cpu_ns - account.reported.cpu_ns as f64).max(0.0);
        let share =
            (cpu_ns / inner.iter().map(|account| fresh(account)).sum::<f64>().max(1.0)).min(1.0);
        for account in &mut inner {
            account.calls -= share * (account.calls - account.reported.calls as f64).max(0.0);
            account.cpu_ns -= share * fresh(account);
        }
    }

    /// Reports what has no sample, and keeps as much of it as later samples may take over.
    pub fn close(&mut self, has_own_time: impl Fn(u16) -> bool, readings: &mut Readings) {
        for (command, account) in (0..).zip(&mut self.accounts) {
            if account.timer.is_none() {
                *account = Account::default();
                continue;
            }
            if !has_own_time(command) {
                account.cpu_ns = 0.0;
            }
            let left = |account: &Account| Unsampled {
                calls: account.calls.max(0.0) as i64,
                cpu_ns: account.cpu_ns.max(0.0) as i64,
            };
            let (now, before) = (left(account), account.reported);
            if now != before {
                let change = Unsampled {
                    calls: now.calls - before.calls,
                    cpu_ns: now.cpu_ns - before.cpu_ns,
                };
                readings.unsampled_commands += change.calls;
                readings.unsampled.insert(command, change);
            }
            let carried = account.calls.clamp(-CARRIED_CALLS, CARRIED_CALLS);
            account.aside = account.aside.min(carried.max(0.0));
            let with_calls = if account.calls.abs() < 1.0 { 0.0 } else { carried / account.calls };
            let most = account.cpu_ns.abs() * with_calls + std::mem::take(&mut account.leeway_ns);
            (account.calls, account.cpu_ns) = (carried, account.cpu_ns.clamp(-most, most));
            account.reported = left(account);
        }
    }

    /// What is unsampled now stays so. A count that begins now must not be charged with it.
    pub fn write_off(&mut self) {
        for account in &mut self.accounts {
            *account = Account { timer: account.timer, ..Account::default() };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What one look at one run is granted, when the server has counted ten of `each_ns`.
    fn granted(each_ns: u64) -> Grant {
        let mut books = Books::default();
        books.read(&[Some(Timer { calls: 10, cpu_ns: 10 * each_ns, ordinal: 10 })]);
        let looked_ns = Guess { value: 1e6, variance: 1e12 };
        let evidence = Evidence { runs: 1.0, glimpsed_runs: 1.0, looked_ns, ..Evidence::default() };
        books.grant(0, &evidence, SLOW.as_nanos() as f64)
    }

    #[test]
    fn a_glimpse_stands_for_short_runs_but_not_for_long_ones_that_scripts_made() {
        let (short, long) = (granted(150_000), granted(2_000_000));
        assert_eq!([short.unseen_runs, short.looked_ns], [9.0, 1.5e6]);
        assert!(long.unseen_runs == 0.0 && long.looked_ns <= 3e6, "{long:?}");
    }
}
