//! Follows the copy of a stack from frame to frame. The copy may hold values, so nothing but the
//! activity comes out of here.

use framehop::{Error, FrameAddress};

use super::{
    Activity,
    arch::{self, Frame},
    code::{Code, Place},
    evidence::{Evidence, Reach, Verdict},
    landmarks::Clue,
};

const MOST_FRAMES: usize = 256;
/// How many would-be return addresses to try, to get past a frame that cannot be unwound.
const MOST_GUESSES: usize = 32;
/// A wrong guess does not unwind this far.
const CONVINCING_FRAMES: usize = 4;
/// An address further above the stack pointer than this is a wrong guess, and no frame's end.
const LARGEST_FRAME: u64 = 1 << 20;

pub struct Stack<'a> {
    instruction: u64,
    innermost: Frame,
    /// From the stack pointer upwards.
    copy: &'a [u8],
}

struct Walk {
    evidence: Evidence,
    reach: Reach,
    /// The outermost frame that was in known code.
    last: Frame,
}

impl<'a> Stack<'a> {
    pub fn new(instruction: u64, innermost: Frame, copy: &'a [u8]) -> Self {
        Self { instruction, innermost, copy }
    }

    pub fn instruction(&self) -> u64 {
        self.instruction
    }

    pub fn verdict(&self, code: &mut Code) -> Verdict {
        let start = FrameAddress::InstructionPointer(self.instruction);
        let mut walk = self.walk(code, start, self.innermost, Evidence::default());
        let in_command = walk.evidence.verdict(walk.reach) == Verdict::Doing(Activity::Commands);
        if walk.reach == Reach::Broken && !in_command {
            walk = self.resume(code, &walk).unwrap_or(walk);
        }
        walk.evidence.verdict(walk.reach)
    }

    fn word(&self, address: u64) -> Option<u64> {
        let offset = usize::try_from(address.checked_sub(self.innermost.sp())?).ok()?;
        Some(u64::from_le_bytes(*self.copy.get(offset..)?.first_chunk()?))
    }

    fn is_past_copy(&self, address: u64) -> bool {
        let end = self.innermost.sp().saturating_add(self.copy.len() as u64);
        !self.copy.is_empty() && address.checked_sub(end).is_some_and(|past| past < LARGEST_FRAME)
    }

    fn walk(
        &self,
        code: &mut Code,
        mut at: FrameAddress,
        mut frame: Frame,
        seen: Evidence,
    ) -> Walk {
        let mut walk = Walk { evidence: seen, reach: Reach::Broken, last: frame };
        for _ in 0..MOST_FRAMES {
            match code.place(at.address_for_lookup()) {
                // A uretprobe has put its own return address in place of that of `call()`.
                Place::Trampoline | Place::Code(Some(Clue::Root)) => {
                    return Walk { reach: Reach::Whole, ..walk };
                }
                Place::Code(clue) => walk.evidence.add(clue),
                Place::Unknown => break,
            }
            walk.last = frame;
            let caller = code.unwind(at, &mut frame, |address| self.word(address));
            match caller.map(|address| address.and_then(FrameAddress::from_return_address)) {
                Ok(Some(caller)) => at = caller,
                Err(Error::CouldNotReadStack(address)) if self.is_past_copy(address) => {
                    return Walk { reach: Reach::Cut, ..walk };
                }
                _ => break,
            }
        }
        walk
    }

    /// Some code has no unwind tables, as musl's, or rules that need more registers, as OpenSSL's
    /// assembly. Its caller is the first address above it from which the stack does unwind.
    fn resume(&self, code: &mut Code, broken: &Walk) -> Option<Walk> {
        let slots = (broken.last.sp()..u64::MAX).step_by(8);
        let mut guesses = 0;
        for (slot, word) in slots.map_while(|slot| Some((slot, self.word(slot)?))) {
            // The frame pointer is either untouched, or saved next to the return address.
            let saved = self.word(slot.wrapping_sub(8));
            for pointer in [Some(arch::frame_pointer(&broken.last)), saved].into_iter().flatten() {
                let (address, frame) = arch::caller(word, slot, pointer);
                if !code.holds(address) {
                    break;
                }
                let at = FrameAddress::from_return_address(address)?;
                let walk = self.walk(code, at, frame, broken.evidence);
                let frames = walk.evidence.frames() - broken.evidence.frames();
                match walk.reach {
                    Reach::Whole => return Some(walk),
                    Reach::Cut if frames >= CONVINCING_FRAMES => return Some(walk),
                    Reach::Cut | Reach::Broken => {}
                }
                guesses += 1;
            }
            if guesses >= 2 * MOST_GUESSES {
                break;
            }
        }
        None
    }
}
