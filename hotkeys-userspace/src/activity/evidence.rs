//! Names the activity, from the clues on one stack.

use super::{Activity, landmarks::Clue};

/// How far a stack could be followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Whole,
    /// It goes on past the end of the copy.
    Cut,
    /// Some frame has no unwind rule that works.
    Broken,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Doing(Activity),
    /// Going to sleep and waking up, for a socket of any kind.
    Waiting,
}

/// Of each kind of clue, the innermost.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    task: Option<Activity>,
    setting: Option<Activity>,
    hint: Option<Activity>,
    waiting: bool,
    tls: bool,
    cryptography: bool,
    frames: usize,
}

impl Evidence {
    /// Takes every frame, from the innermost outwards.
    pub fn add(&mut self, clue: Option<Clue>) {
        match clue {
            // A command may expire keys, close connections or fork, and is timed with all that.
            Some(Clue::Task(Activity::Commands)) => self.task = Some(Activity::Commands),
            Some(Clue::Task(activity)) => self.task = self.task.or(Some(activity)),
            Some(Clue::Setting(activity)) => self.setting = self.setting.or(Some(activity)),
            Some(Clue::Hint(activity)) => self.hint = self.hint.or(Some(activity)),
            Some(Clue::Wait) => self.waiting = true,
            Some(Clue::EventLoop) if self.frames == 0 => self.waiting = true,
            Some(Clue::Tls) => self.tls = true,
            Some(Clue::Cryptography) => self.cryptography = true,
            Some(Clue::EventLoop | Clue::Root) | None => {}
        }
        self.frames += 1;
    }

    pub fn frames(&self) -> usize {
        self.frames
    }

    pub fn verdict(&self, reach: Reach) -> Verdict {
        // A handshake runs from the event loop through nameless functions, and needs a deep stack.
        // The records that follow it are read and written in a named setting.
        let handshake = match reach {
            Reach::Whole => self.tls,
            Reach::Cut => self.tls || self.cryptography,
            Reach::Broken => false,
        };
        // Scripts and modules go deeper than the copy by many frames. One large frame, with at most a
        // `memcpy` under it, may as well be gathering replies.
        let is_deep = reach == Reach::Cut && self.frames > 2;
        let unnamed = if is_deep { Activity::Commands } else { Activity::Other };
        let named = self.task.or(self.setting).or(handshake.then_some(Activity::Connections));
        match named.or(self.hint) {
            None if self.waiting => Verdict::Waiting,
            activity => Verdict::Doing(activity.unwrap_or(unnamed)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{super::landmarks::in_server, *};

    fn verdict(innermost_first: &str) -> Verdict {
        let mut evidence = Evidence::default();
        innermost_first.split(' ').for_each(|name| evidence.add(in_server(name.as_bytes())));
        evidence.verdict(Reach::Whole)
    }

    #[test]
    fn nested_work_belongs_to_its_cause() {
        for (stack, activity) in [
            ("fork redisFork call processCommand readQueryFromClient", Activity::Commands),
            ("write writeToClient performEvictions.cold processCommand", Activity::Eviction),
            ("close freeClient readQueryFromClient aeMain", Activity::Connections),
            ("read zmalloc_get_rss serverCron aeMain", Activity::Other),
            ("fdatasync beforeSleep aeMain", Activity::Persistence),
            ("nameless aeProcessEvents aeMain", Activity::Other),
        ] {
            assert_eq!(verdict(stack), Verdict::Doing(activity), "{stack}");
        }
        assert_eq!(verdict("aeProcessEvents.part.0 aeMain"), Verdict::Waiting);
    }
}
