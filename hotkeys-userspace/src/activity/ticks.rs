//! The ticks of a thread's CPU clock, as the kernel records them.

use std::io::{self, ErrorKind, Read};

use perf_event_open_sys::bindings::{PERF_RECORD_LOST, PERF_RECORD_SAMPLE};

use super::{
    arch::{self, SAMPLED_REGISTERS},
    stack::Stack,
    sys::{self, Ring},
};

/// How much of the stack a tick copies. It has room for one of Lua's buffers of 8 KiB.
const STACK_BYTES: usize = 12 << 10;
/// The ring holds the ticks of this long, within the two sizes below.
const BACKLOG_NS: u64 = 400_000_000;
const SMALLEST_RING: usize = 64 << 10;
const LARGEST_RING: usize = 512 << 10;

pub enum Record<'a> {
    Tick(Stack<'a>),
    /// This many ticks found the ring full, or came without registers.
    Unseen(u64),
}

pub struct Ticks {
    ring: Ring,
    period_ns: u64,
    record: Vec<u8>,
}

impl Ticks {
    pub fn start(tid: i32, hertz: u32) -> io::Result<Self> {
        let period_ns = period_ns(hertz);
        let registers = SAMPLED_REGISTERS.iter().map(|number| 1 << number).sum();
        let event = sys::open_clock(tid, period_ns, registers, STACK_BYTES as u32)?;
        let wanted = (BACKLOG_NS / period_ns) as usize * STACK_BYTES;
        let mut capacity = wanted.next_power_of_two().clamp(SMALLEST_RING, LARGEST_RING);
        loop {
            match Ring::map(&event, capacity) {
                // The ring is locked memory, of which there may be little left.
                Err(error)
                    if error.kind() == ErrorKind::PermissionDenied && capacity > SMALLEST_RING =>
                {
                    capacity /= 2;
                }
                ring => return Ok(Self { ring: ring?, period_ns, record: Vec::new() }),
            }
        }
    }

    /// The CPU time that one tick stands for.
    pub fn period_ns(&self) -> u64 {
        self.period_ns
    }

    pub fn drain(&mut self, mut visit: impl FnMut(Record<'_>)) {
        let [first, second] = self.ring.unread();
        let mut unread = first.chain(second);
        while let Some(kind) = read_record(&mut unread, &mut self.record) {
            match kind {
                PERF_RECORD_SAMPLE => {
                    visit(parse_tick(&self.record).map_or(Record::Unseen(1), Record::Tick));
                }
                PERF_RECORD_LOST => {
                    if let Some(([_event, count], _)) = words(&self.record) {
                        visit(Record::Unseen(count));
                    }
                }
                _ => {}
            }
        }
        self.ring.consume(first.len() + second.len());
    }
}

/// Periodic work, the server's cron above all, comes at round rates. A tenth of a second holds a whole
/// number of these periods and a golden section of one, so the ticks spread evenly over its phases.
/// Changing the period as we go would not do: the kernel then forgets the time since the last tick.
fn period_ns(hertz: u32) -> u64 {
    const GOLDEN_SECTION: f64 = 0.381_966;
    let asked = f64::from(hertz.max(1)) / 10.0;
    let in_a_tenth = match asked < 1.0 {
        true => asked * (1.0 - GOLDEN_SECTION),
        false => asked.round() - GOLDEN_SECTION,
    };
    (1e8 / in_a_tenth) as u64
}

/// Leaves the next record's body in `body`, and returns its kind.
fn read_record(unread: &mut impl Read, body: &mut Vec<u8>) -> Option<u32> {
    let mut header = [0; 8];
    unread.read_exact(&mut header).ok()?;
    let [kind @ .., _, _, size_low, size_high] = header;
    let size = usize::from(u16::from_le_bytes([size_low, size_high]));
    body.resize(size.checked_sub(header.len())?, 0);
    unread.read_exact(body).ok()?;
    Some(u32::from_le_bytes(kind))
}

fn parse_tick(body: &[u8]) -> Option<Stack<'_>> {
    let ([_abi], rest) = words(body)?;
    let (registers, rest) = words(rest)?;
    let ([room], rest) = words(rest)?;
    let (copy, rest) = rest.split_at_checked(usize::try_from(room).ok()?)?;
    let ([filled], _) = words(rest)?;
    let (instruction, frame) = arch::interrupted(registers);
    Some(Stack::new(instruction, frame, copy.get(..usize::try_from(filled).ok()?)?))
}

fn words<const N: usize>(bytes: &[u8]) -> Option<([u64; N], &[u8])> {
    let (taken, rest) = bytes.split_at_checked(N * 8)?;
    let (taken, _) = taken.as_chunks();
    Some((std::array::from_fn(|at| u64::from_le_bytes(taken[at])), rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_meet_periodic_work_as_often_as_it_runs() {
        for hertz in [20, 50, 75, 100] {
            for cycle_ms in [10, 20, 50, 100, 250, 1000] {
                let cycle = cycle_ms * 1_000_000;
                let in_first_quarter = |tick: &u64| tick * period_ns(hertz) % cycle < cycle / 4;
                let met = (0..1000).filter(in_first_quarter).count();
                assert!((225..=275).contains(&met), "{met} at {hertz} Hz, every {cycle_ms} ms");
            }
        }
    }
}
