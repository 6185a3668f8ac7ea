//! Every function of an ELF file, named or not, and what each refers to.

use std::{collections::BTreeSet, ops::Range};

use gimli::{BaseAddresses, CieOrFde, EhFrame, LittleEndian, UnwindSection};
use object::{Object, ObjectSection, ReadRef};

use super::Site;
use crate::probe::decode::{Choice, Function, Machine, Reference};

pub struct Program<'a> {
    machine: Machine,
    address: u64,
    file_offset: u64,
    code: &'a [u8],
    /// By address.
    functions: Vec<Range<u64>>,
}

/// What a function refers to, with the rarely run parts that the compiler has moved away from it.
#[derive(Default)]
pub struct Outline {
    /// The functions that it calls or jumps to.
    pub callees: BTreeSet<u64>,
    pub addresses: BTreeSet<u64>,
}

impl<'a> Program<'a> {
    pub fn read(elf: &object::File<'a, impl ReadRef<'a>>, machine: Machine) -> Option<Self> {
        let text = elf.section_by_name(".text")?;
        let (address, code) = (text.address(), text.data().ok()?);
        let (file_offset, _) = text.file_range()?;
        let mut functions = unwound_functions(elf);
        functions.sort_by_key(|function| function.start);
        Some(Self { machine, address, file_offset, code, functions })
    }

    /// False if the unwind tables are gone.
    pub fn lists(&self, function: &Range<u64>) -> bool {
        self.around(function.start).is_some()
    }

    pub fn function(&self, range: &Range<u64>) -> Option<Function<'a>> {
        let index = |address: u64| usize::try_from(address.checked_sub(self.address)?).ok();
        let code = self.code.get(index(range.start)?..index(range.end)?)?;
        Some(Function { machine: self.machine, address: range.start, code })
    }

    pub fn site(&self, Choice { address, emulated }: Choice) -> Site {
        let file_offset = (address - self.address).wrapping_add(self.file_offset);
        Site { address, file_offset, emulated }
    }

    pub fn references(&self, range: &Range<u64>) -> Vec<Reference> {
        self.function(range).map(|function| function.references()).unwrap_or_default()
    }

    pub fn functions(&self) -> impl Iterator<Item = (&Range<u64>, Function<'a>)> {
        self.functions.iter().filter_map(|range| Some((range, self.function(range)?)))
    }

    fn around(&self, address: u64) -> Option<&Range<u64>> {
        let after = self.functions.partition_point(|function| function.start <= address);
        self.functions[..after].last().filter(|function| function.contains(&address))
    }

    /// The parts that have been moved away from `range`. Only these are entered on a condition.
    pub fn parts(&self, range: &Range<u64>, references: &[Reference]) -> Vec<Range<u64>> {
        let parts = references.iter().filter_map(|reference| match reference {
            Reference::ConditionalJump(target) if !range.contains(target) => self.around(*target),
            _ => None,
        });
        let mut parts: Vec<_> = parts.cloned().collect();
        parts.sort_by_key(|part| part.start);
        parts.dedup();
        parts
    }

    pub fn outline(&self, range: &Range<u64>) -> Outline {
        let mut pieces = self.parts(range, &self.references(range));
        pieces.push(range.clone());
        let mut outline = Outline::default();
        for reference in pieces.iter().flat_map(|piece| self.references(piece)) {
            match reference {
                Reference::Call { target, .. } | Reference::Jump(target)
                    if !pieces.iter().any(|piece| piece.contains(&target)) =>
                {
                    outline.callees.insert(target)
                }
                Reference::Address(address) => outline.addresses.insert(address),
                _ => continue,
            };
        }
        outline
    }
}

fn unwound_functions<'a>(elf: &object::File<'a, impl ReadRef<'a>>) -> Vec<Range<u64>> {
    let Some(section) = elf.section_by_name(".eh_frame") else { return Vec::new() };
    let tables = EhFrame::new(section.data().unwrap_or_default(), LittleEndian);
    let bases = BaseAddresses::default().set_eh_frame(section.address());
    let mut entries = tables.entries(&bases);
    let mut ranges = Vec::new();
    while let Ok(Some(entry)) = entries.next() {
        if let CieOrFde::Fde(partial) = entry
            && let Ok(function) = partial.parse(EhFrame::cie_from_offset)
        {
            ranges.push(function.initial_address()..function.end_address());
        }
    }
    ranges
}
