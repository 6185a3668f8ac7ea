//! Finds the places to probe in the server's ELF file. It needs only what stripping leaves: the
//! dynamic symbols, which the server exports for modules, and the unwind tables.

use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail};
use gimli::{BaseAddresses, CieOrFde, EhFrame, LittleEndian, UnwindSection};
use object::{Architecture, Object, ObjectSection, ReadRef, SectionKind};

use super::decode::{Choice, Function};
use crate::server::elf::{has_server_symbols, symbol};

#[derive(Clone, Copy, Debug)]
pub struct Site {
    /// As linked; a position-independent binary runs at a distance from this.
    pub address: u64,
    pub file_offset: u64,
    pub emulated: bool,
}

#[derive(Debug)]
pub struct Binary {
    pub entry_point: u64,
    pub call: Site,
    pub unblock: Site,
    pub unblock_stats: Site,
    /// Just after each call of `call()`; `None` if some return cannot be seen that way. The one that
    /// clients' commands reach comes last.
    pub returns: Option<Vec<Site>>,
    /// The functions that call `call()`.
    pub callers: Vec<Range<u64>>,
    /// Offsets that `call()` uses, which tell a field from a twin that holds the same value.
    pub used_offsets: Vec<u64>,
    /// The `server` global.
    pub globals: Range<u64>,
}

impl Binary {
    pub fn analyze<'a>(file: impl ReadRef<'a>) -> Result<Self> {
        let elf = object::File::parse(file).map_err(|_| not_a_server())?;
        if !elf.is_64() {
            bail!("it is a 32-bit program, which is not supported; run a 64-bit server");
        }
        if elf.architecture() != Architecture::X86_64 || !cfg!(target_arch = "x86_64") {
            bail!("it is built for {:?}; only x86-64 is supported", elf.architecture());
        }
        if !has_server_symbols(&elf) {
            return Err(not_a_server());
        }
        let find = |name: &str| {
            symbol(&elf, name).with_context(|| format!("it has no {name}; use Redis 6.2 or later"))
        };
        let call = find("call")?;
        let text = Text::containing(&elf, call.start).context("call() is not in a code section")?;
        let entry_of = |name: &str| {
            let choice = text.function(&find(name)?).and_then(|function| function.entry());
            let unsafe_to_probe =
                || format!("{name}() does not begin with code that can be probed");
            choice.map(|choice| text.site(choice)).with_context(unsafe_to_probe)
        };

        let mut returns = Some(Vec::new());
        let mut callers = Vec::new();
        for range in functions(&elf) {
            let function = text.function(&range).filter(|_| range != call);
            match function.map_or(Some(Vec::new()), |function| function.returns_from(call.start)) {
                Some(choices) if choices.is_empty() => {}
                Some(choices) => {
                    callers.push(range);
                    let sites = choices.into_iter().map(|choice| text.site(choice));
                    returns = returns.map(|known| known.into_iter().chain(sites).collect());
                }
                None => returns = None,
            }
        }
        if let Some(sites) = &mut returns {
            let dispatcher = find("processCommand")?;
            sites.sort_by_key(|site| (dispatcher.contains(&site.address), site.address));
            sites.dedup_by_key(|site| site.address);
        }
        Ok(Self {
            entry_point: elf.entry(),
            call: entry_of("call")?,
            unblock: entry_of("unblockClient")?,
            unblock_stats: entry_of("updateStatsOnUnblock")?,
            returns: returns.filter(|sites| !sites.is_empty()),
            callers,
            used_offsets: text.function(&call).map(|call| call.field_offsets()).unwrap_or_default(),
            globals: find("server")?,
        })
    }
}

fn not_a_server() -> anyhow::Error {
    anyhow!("it is not a Redis or Valkey server; find one with `pgrep -a 'redis|valkey'`")
}

struct Text<'a> {
    address: u64,
    file_offset: u64,
    code: &'a [u8],
}

impl<'a> Text<'a> {
    fn containing(elf: &object::File<'a, impl ReadRef<'a>>, address: u64) -> Option<Self> {
        let section = elf.sections().find(|section| {
            section.kind() == SectionKind::Text
                && address.checked_sub(section.address()).is_some_and(|at| at < section.size())
        })?;
        let (file_offset, _) = section.file_range()?;
        Some(Self { address: section.address(), file_offset, code: section.data().ok()? })
    }

    fn function(&self, range: &Range<u64>) -> Option<Function<'a>> {
        let index = |address: u64| usize::try_from(address.checked_sub(self.address)?).ok();
        let code = self.code.get(index(range.start)?..index(range.end)?)?;
        Some(Function { address: range.start, code })
    }

    fn site(&self, Choice { address, emulated }: Choice) -> Site {
        Site { address, file_offset: address - self.address + self.file_offset, emulated }
    }
}

/// The extent of every function, exported or not.
fn functions<'a>(elf: &object::File<'a, impl ReadRef<'a>>) -> Vec<Range<u64>> {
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

#[cfg(test)]
mod tests {
    use super::*;

    /// An ELF header alone, of the given class and machine.
    fn refusal(class: u8, machine: u8) -> String {
        let mut header = vec![0; 64];
        header[..7].copy_from_slice(&[0x7f, b'E', b'L', b'F', class, 1, 1]);
        header[18] = machine;
        Binary::analyze(header.as_slice()).unwrap_err().to_string()
    }

    #[test]
    fn other_machines_are_refused_by_name() {
        assert!(refusal(1, 3).contains("32-bit"));
        assert!(refusal(2, 183).contains("Aarch64"));
        assert!(refusal(2, 62).contains("not a Redis"));
    }
}
