//! Chooses instructions to probe, and is all in the daemon that knows of instruction sets. Every
//! choice comes from decoding a function from its first byte: a breakpoint inside an instruction
//! would corrupt the server.

mod arm64;
mod x86;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Machine {
    X86_64,
    Arm64,
}

impl Machine {
    pub const OWN: Self = if cfg!(target_arch = "aarch64") { Self::Arm64 } else { Self::X86_64 };
}

/// A function's machine code.
#[derive(Clone, Copy)]
pub struct Function<'a> {
    pub machine: Machine,
    pub address: u64,
    pub code: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    pub address: u64,
    /// Otherwise the kernel single-steps the instruction, which costs several times as much.
    pub emulated: bool,
}

/// What an instruction refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reference {
    Call {
        target: u64,
        returns_to: u64,
    },
    Jump(u64),
    ConditionalJump(u64),
    /// A fixed address, or a constant that could be one.
    Address(u64),
    /// The offset at which it reads or writes through a pointer.
    Field(u64),
}

/// What must still be as it was when a probe fires.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Moment {
    /// The first argument and the return address.
    Entry,
    /// The stack pointer.
    Return,
}

impl Function<'_> {
    pub fn references(&self) -> Vec<Reference> {
        match self.machine {
            Machine::X86_64 => x86::references(self),
            Machine::Arm64 => arm64::references(self),
        }
    }

    /// Where to see the function begin.
    pub fn entry(&self) -> Option<Choice> {
        self.choose(self.address, Moment::Entry)
    }

    /// For each call of `callee`, where to see that it has returned. `None` if the function jumps
    /// to `callee` instead, which then returns somewhere else.
    pub fn returns_from(&self, callee: u64) -> Option<Vec<Choice>> {
        let choices = self.references().into_iter().filter_map(|reference| match reference {
            Reference::Call { target, returns_to } if target == callee => {
                Some(self.choose(returns_to, Moment::Return))
            }
            Reference::Jump(target) | Reference::ConditionalJump(target) if target == callee => {
                Some(None)
            }
            _ => None,
        });
        choices.collect()
    }

    /// From the instruction at `address` on, the first emulated one that is sure to run before the
    /// moment has passed; failing that, the first.
    fn choose(&self, address: u64, moment: Moment) -> Option<Choice> {
        let code = self.code.get(usize::try_from(address.checked_sub(self.address)?).ok()?..)?;
        let rest = Function { address, code, ..*self };
        match self.machine {
            Machine::X86_64 => x86::choose(&rest, moment),
            Machine::Arm64 => arm64::choose(&rest, moment),
        }
    }
}
