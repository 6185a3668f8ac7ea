//! arm64. All instructions are one word long, so the few kinds that matter are told by their bits.

use super::{Choice, Function, Moment, Reference};

const FIRST_ARGUMENT: usize = 0;
const RETURN_ADDRESS: usize = 30;
/// In most instructions this number means the zero register instead.
const STACK: usize = 31;
/// A call may change the registers below this one.
const FIRST_PRESERVED: usize = 19;

#[derive(Clone, Copy)]
struct Instruction {
    address: u64,
    word: u32,
}

impl Instruction {
    fn is(self, mask: u32, pattern: u32) -> bool {
        self.word & mask == pattern
    }

    fn bits(self, lowest: u32, count: u32) -> u64 {
        u64::from(self.word >> lowest) & ((1 << count) - 1)
    }

    fn signed_bits(self, lowest: u32, count: u32) -> u64 {
        ((self.bits(lowest, count) << (64 - count)).cast_signed() >> (64 - count)).cast_unsigned()
    }

    fn destination(self) -> usize {
        self.bits(0, 5) as usize
    }

    fn base(self) -> usize {
        self.bits(5, 5) as usize
    }

    /// `b`, `bl`, `b.cond`, `cbz` or `tbz`.
    fn branch(self) -> Option<Reference> {
        let to = |lowest, count| self.address.wrapping_add(self.signed_bits(lowest, count) << 2);
        Some(if self.is(0xfc00_0000, 0x9400_0000) {
            Reference::Call { target: to(0, 26), returns_to: self.address.wrapping_add(4) }
        } else if self.is(0xfc00_0000, 0x1400_0000) {
            Reference::Jump(to(0, 26))
        } else if self.is(0xff00_0010, 0x5400_0000) || self.is(0x7e00_0000, 0x3400_0000) {
            Reference::ConditionalJump(to(5, 19))
        } else {
            self.is(0x7e00_0000, 0x3600_0000).then(|| Reference::ConditionalJump(to(5, 14)))?
        })
    }

    /// What `adr` or `adrp` gives.
    fn address_formed(self) -> Option<u64> {
        let distance = (self.signed_bits(5, 19) << 2) | self.bits(29, 2);
        match self.word & 0x9f00_0000 {
            0x1000_0000 => Some(self.address.wrapping_add(distance)),
            0x9000_0000 => Some((self.address & !0xfff).wrapping_add(distance << 12)),
            _ => None,
        }
    }

    /// The constant of a 64-bit `add`.
    fn addend(self) -> Option<u64> {
        self.is(0xff80_0000, 0x9100_0000).then(|| self.bits(10, 12) << (12 * self.bits(22, 1)))
    }

    /// The offsets from its base of a load or store of one or two integers.
    fn offsets(self) -> [Option<u64>; 2] {
        if self.is(0x3f00_0000, 0x3900_0000) {
            [Some(self.bits(10, 12) << self.bits(30, 2)), None]
        } else if self.is(0x3f20_0c00, 0x3800_0000) {
            [Some(self.signed_bits(12, 9)), None]
        } else if self.is(0x3f80_0000, 0x2900_0000) {
            let size = 4 << self.bits(31, 1);
            let first = self.signed_bits(15, 7).wrapping_mul(size);
            [Some(first), Some(first.wrapping_add(size))]
        } else {
            [None; 2]
        }
    }

    /// A bit for each register that it may change. `None` if it may branch, or is not known here.
    fn changes(self) -> Option<u32> {
        let bit_if = |condition: bool, register: usize| u32::from(condition) << register;
        let destination = self.destination();
        Some(if self.is(0xffff_f01f, 0xd503_201f) {
            // A hint. `paciasp` only signs the return address, in bits that the probe ignores.
            0
        } else if self.is(0x1c00_0000, 0x1000_0000) || self.is(0x0e00_0000, 0x0a00_0000) {
            // Arithmetic, of which only `add`, `sub` and logic with a constant reach the stack pointer.
            let sets_flags = self.is(0x3f00_0000, 0x3100_0000);
            bit_if(!(sets_flags && destination == STACK), destination)
        } else if self.is(0x3a00_0000, 0x2800_0000) {
            // A pair.
            let loads = self.bits(22, 1) == 1;
            bit_if(loads, destination)
                | bit_if(loads, self.bits(10, 5) as usize)
                | bit_if(self.bits(23, 1) == 1, self.base())
        } else if self.is(0x3b00_0000, 0x3900_0000) || self.is(0x3b20_0000, 0x3800_0000) {
            let moves_base = self.bits(24, 1) == 0 && self.bits(10, 1) == 1;
            bit_if(self.bits(22, 2) != 0, destination) | bit_if(moves_base, self.base())
        } else {
            return None;
        })
    }

    /// The kernel also emulates calls, but not all versions keep a shadow stack in step with them.
    fn is_emulated(self) -> bool {
        self.address_formed().is_some()
            || matches!(self.branch(), Some(Reference::Jump(_) | Reference::ConditionalJump(_)))
    }
}

fn instructions(function: &Function<'_>) -> impl Iterator<Item = Instruction> {
    // The kernel would refuse a probe between two words.
    let code = if function.address.is_multiple_of(4) { function.code } else { &[] };
    (0..).step_by(4).zip(code.as_chunks().0).map(|(offset, bytes)| Instruction {
        address: function.address.wrapping_add(offset),
        word: u32::from_le_bytes(*bytes),
    })
}

/// An address takes two instructions to form, so the registers that hold one are followed. Taking no
/// heed of branches, this can miss an address or make one up.
pub fn references(function: &Function<'_>) -> Vec<Reference> {
    let mut references = Vec::new();
    let mut held: [Option<u64>; 32] = [None; 32];
    for instruction in instructions(function) {
        let base = held[instruction.base()];
        let sum = base.zip(instruction.addend()).map(|(base, addend)| base.wrapping_add(addend));
        let formed = instruction.address_formed();
        let is_page = instruction.bits(31, 1) == 1;
        references.extend(sum.or(formed.filter(|_| !is_page)).map(Reference::Address));
        for offset in instruction.offsets().into_iter().flatten() {
            references.extend(base.map(|base| Reference::Address(base.wrapping_add(offset))));
            references.extend((instruction.base() != STACK).then_some(Reference::Field(offset)));
        }
        references.extend(instruction.branch());

        let changes = instruction.changes().unwrap_or(0);
        // One that survives calls may be restored for an early return, and still be used after it.
        let is_restore = instruction.base() == STACK && instruction.offsets()[0].is_some();
        for (register, value) in held.iter_mut().enumerate() {
            if changes >> register & 1 == 1 && !(is_restore && register >= FIRST_PRESERVED) {
                *value = None;
            }
        }
        if let Some(address) = sum.or(formed) {
            held[instruction.destination()] = Some(address);
        }
    }
    references
}

pub fn choose(function: &Function<'_>, moment: Moment) -> Option<Choice> {
    // At an entry the stack may have grown already: the probe only needs it to be no higher.
    let kept = match moment {
        Moment::Entry => 1 << FIRST_ARGUMENT | 1 << RETURN_ADDRESS,
        Moment::Return => 1 << STACK,
    };
    let mut instructions = instructions(function).peekable();
    let first = *instructions.peek()?;
    for instruction in instructions {
        if instruction.is_emulated() {
            return Some(Choice { address: instruction.address, emulated: true });
        }
        if instruction.changes().is_none_or(|changes| changes & kept != 0) {
            break;
        }
    }
    Some(Choice { address: first.address, emulated: false })
}

#[cfg(test)]
mod tests {
    use super::{super::Machine, *};

    const PACIASP: u32 = 0xd503_233f;
    const PUSH_FRAME: u32 = 0xa9bf_7bfd;
    const POP_FRAME: u32 = 0xa8c1_7bfd;
    const MOV_X19_X0: u32 = 0xaa00_03f3;
    const LDR_X0_X0_8: u32 = 0xf940_0400;
    const ADRP_X0_NEXT_PAGE: u32 = 0xb000_0000;
    const ADD_X0_X0_16: u32 = 0x9100_4000;
    const BL_FORWARD_64: u32 = 0x9400_0010;
    const B_FORWARD_64: u32 = 0x1400_0010;

    fn with<T>(words: &[u32], ask: impl FnOnce(Function<'_>) -> T) -> T {
        let code: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        ask(Function { machine: Machine::Arm64, address: 0x1000, code: &code })
    }

    #[test]
    fn the_entry_is_the_first_adrp_unless_the_argument_is_gone_by_then() {
        let entry = |words: &[u32]| with(words, |function| function.entry());
        let kept = entry(&[PACIASP, PUSH_FRAME, MOV_X19_X0, ADRP_X0_NEXT_PAGE]);
        assert_eq!(kept, Some(Choice { address: 0x100c, emulated: true }));
        let gone = entry(&[PUSH_FRAME, LDR_X0_X0_8, ADRP_X0_NEXT_PAGE]);
        assert_eq!(gone, Some(Choice { address: 0x1000, emulated: false }));
    }

    #[test]
    fn a_return_is_seen_before_the_stack_moves() {
        let returns = |words: &[u32]| with(words, |function| function.returns_from(0x1040));
        let at = |address, emulated| Some(vec![Choice { address, emulated }]);
        assert_eq!(returns(&[BL_FORWARD_64, MOV_X19_X0, B_FORWARD_64]), at(0x1008, true));
        assert_eq!(returns(&[BL_FORWARD_64, POP_FRAME, B_FORWARD_64]), at(0x1004, false));
        assert_eq!(returns(&[B_FORWARD_64]), None);
    }

    #[test]
    fn an_address_is_put_together_from_its_page_and_offset() {
        let found = with(&[ADRP_X0_NEXT_PAGE, ADD_X0_X0_16], |function| function.references());
        assert_eq!(found, [Reference::Address(0x2010)]);
    }
}
