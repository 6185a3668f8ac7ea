//! The socket hooks cost a busy server about 2% of a core. While commands are sampled, the hooks are
//! attached for one span in several, and the bytes of the others are estimated from those.

const SPANS_PER_TURN: u32 = 10;
/// A turn lasts until it has this many commands to go by. Those in flight at its ends have their
/// bytes on the other side, and must be few in comparison.
const ENOUGH_COMMANDS: f64 = 10_000.0;

#[derive(Default)]
pub struct WireSampler {
    span: u32,
    /// Bytes in and out, and commands, of the latest spans with hooks; older ones count for less.
    bytes: [f64; 2],
    commands: f64,
}

impl WireSampler {
    pub fn is_hooked(&self) -> bool {
        self.span == 0
    }

    pub fn is_turn_next(&self) -> bool {
        self.span == SPANS_PER_TURN - 1
    }

    /// Takes what was counted while the server ran `commands`, and returns the bytes to report.
    pub fn account(&mut self, counted: [u64; 2], commands: u64) -> [u64; 2] {
        if !self.is_hooked() {
            return self.bytes.map(|bytes| (bytes / self.commands * commands as f64) as u64);
        }
        self.commands += commands as f64;
        self.bytes = [0, 1].map(|direction| self.bytes[direction] + counted[direction] as f64);
        counted
    }

    pub fn next_span(&mut self) {
        if self.is_hooked() && self.commands < ENOUGH_COMMANDS {
            return;
        }
        self.span = (self.span + 1) % SPANS_PER_TURN;
        if self.is_hooked() {
            self.commands /= 2.0;
            self.bytes = self.bytes.map(|bytes| bytes / 2.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_without_hooks_are_estimated_by_their_commands() {
        let mut sampler = WireSampler::default();
        assert_eq!(sampler.account([0, 500], 100), [0, 500]);
        sampler.next_span();
        assert!(sampler.is_hooked(), "that was too little to go by");
        sampler.account([300_000, 999_500], 9900);
        sampler.next_span();
        assert!(!sampler.is_hooked());
        assert_eq!(sampler.account([0, 0], 40), [1200, 4000]);
        (1..SPANS_PER_TURN).for_each(|_| sampler.next_span());
        assert!(sampler.is_hooked());
    }
}
