//! x86-64.

use iced_x86::{
    Code, Decoder, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory, OpAccess,
    OpKind, Register,
};

use super::{Choice, Function, Moment, Reference};

fn instructions(function: &Function<'_>) -> impl Iterator<Item = Instruction> {
    let decoder = Decoder::with_ip(64, function.code, function.address, DecoderOptions::NONE);
    decoder.into_iter().take_while(|instruction| !instruction.is_invalid())
}

pub fn references(function: &Function<'_>) -> Vec<Reference> {
    let mut references = Vec::new();
    for instruction in instructions(function) {
        let (target, displacement) =
            (instruction.near_branch_target(), instruction.memory_displacement64());
        references.extend(instruction.op_kinds().filter_map(|kind| match kind {
            OpKind::NearBranch64 => Some(match instruction.flow_control() {
                FlowControl::Call => Reference::Call { target, returns_to: instruction.next_ip() },
                FlowControl::UnconditionalBranch => Reference::Jump(target),
                _ => Reference::ConditionalJump(target),
            }),
            OpKind::Memory => match instruction.memory_base() {
                Register::RSP => None,
                Register::RIP | Register::None => Some(Reference::Address(displacement)),
                _ => Some(Reference::Field(displacement)),
            },
            OpKind::Immediate32 | OpKind::Immediate32to64 => {
                Some(Reference::Address(instruction.immediate32().into()))
            }
            OpKind::Immediate64 => Some(Reference::Address(instruction.immediate64())),
            _ => None,
        }));
    }
    references
}

pub fn choose(function: &Function<'_>, moment: Moment) -> Option<Choice> {
    let kept: &[Register] = match moment {
        Moment::Entry => &[Register::RSP, Register::RDI],
        Moment::Return => &[Register::RSP],
    };
    let mut instructions = instructions(function).peekable();
    let first = *instructions.peek()?;
    let mut info = InstructionInfoFactory::new();
    for instruction in instructions {
        if is_emulated(&instruction) {
            return Some(Choice { address: instruction.ip(), emulated: true });
        }
        let disturbs = info.info(&instruction).used_registers().iter().any(|used| {
            kept.contains(&used.register().full_register())
                && !matches!(used.access(), OpAccess::Read | OpAccess::CondRead)
        });
        if disturbs || instruction.flow_control() != FlowControl::Next {
            break;
        }
    }
    // The kernel rewrites a probed five-byte nop into a system call, which seccomp may punish.
    (first.mnemonic() != iced_x86::Mnemonic::Nop)
        .then_some(Choice { address: first.ip(), emulated: false })
}

/// The kernel also emulates calls, but not all versions keep a shadow stack in step with them.
fn is_emulated(instruction: &Instruction) -> bool {
    // The lengths rule out prefixes.
    let len = instruction.len();
    match instruction.code() {
        Code::Push_r64 => len == 1 || (len == 2 && instruction.op0_register() >= Register::R8),
        _ if instruction.is_jmp_short() || instruction.is_jcc_short() => len == 2,
        _ if instruction.is_jmp_near() => len == 5,
        _ => instruction.is_jcc_near() && len == 6,
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Machine, *};

    const ENDBR64: [u8; 4] = [0xf3, 0x0f, 0x1e, 0xfa];

    fn at_100(code: &[u8]) -> Function<'_> {
        Function { machine: Machine::X86_64, address: 100, code }
    }

    #[test]
    fn the_entry_is_the_push_after_endbr64() {
        let code = [&ENDBR64[..], &[0x55]].concat();
        assert_eq!(at_100(&code).entry(), Some(Choice { address: 104, emulated: true }));
    }

    #[test]
    fn a_byte_that_looks_like_a_push_inside_an_instruction_is_passed_over() {
        // mov eax, 0x55555555; push r15
        let code = [0xb8, 0x55, 0x55, 0x55, 0x55, 0x41, 0x57];
        assert_eq!(at_100(&code).entry(), Some(Choice { address: 105, emulated: true }));
    }

    #[test]
    fn the_entry_stays_ahead_of_changes_to_the_argument() {
        // xor edi, edi; push rbp
        let code = [0x31, 0xff, 0x55];
        assert_eq!(at_100(&code).entry(), Some(Choice { address: 100, emulated: false }));
    }

    #[test]
    fn undecodable_code_is_never_probed() {
        assert_eq!(at_100(&[0x06, 0x55]).entry(), None);
    }

    #[test]
    fn a_return_is_seen_at_the_next_branch() {
        // call 200; test eax, eax; je +0
        let code = [0xe8, 95, 0, 0, 0, 0x85, 0xc0, 0x74, 0];
        let expected = vec![Choice { address: 107, emulated: true }];
        assert_eq!(at_100(&code).returns_from(200), Some(expected));
    }

    #[test]
    fn a_tail_call_has_no_return_to_see() {
        assert_eq!(at_100(&[0xe9, 95, 0, 0, 0]).returns_from(200), None);
    }
}
