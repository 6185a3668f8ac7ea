//! Finds the places to probe in the server's ELF file. It needs only what stripping leaves: the
//! unwind tables, the strings, and the dynamic symbols if there are any.

mod copies;
mod program;

use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail, ensure};
use hotkeys_ebpf::abi::{GLOBALS_SPAN, MAX_ENTRIES, role};
use object::{Architecture, Object, ObjectSection, ReadRef};

use self::{
    copies::{Copies, Wanted},
    program::Program,
};
use super::decode::{Machine, Reference};
use crate::server::elf;

const CALL: Wanted =
    Wanted { name: "call", mark: "fast-command", foreign_mark: Some("aof-fsync-always") };
const UNBLOCK: Wanted =
    Wanted { name: "unblockClient", mark: elf::SERVER_MARK, foreign_mark: None };
/// From Redis 6.2 on.
const UNBLOCK_STATS: Wanted =
    Wanted { name: "updateStatsOnUnblock", mark: "command-unblocking", foreign_mark: None };
/// Before that, this is the first to run once the released clients have their replies.
const SERVED: &str = "processUnblockedClients";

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
    /// The entries of the other probed functions and of any clones, each with its [`role`].
    pub entries: Vec<(u64, Site)>,
    /// Just after each call of `call()`; `None` if some return cannot be seen that way. The one that
    /// clients' commands reach comes last.
    pub returns: Option<Vec<Site>>,
    /// The functions that call `call()`.
    pub callers: Vec<Range<u64>>,
    /// Offsets that `call()` uses, which tell a field from a twin that holds the same value.
    pub used_offsets: Vec<u64>,
    /// The `server` global, or a range around it if it has no name.
    pub globals: Range<u64>,
    /// Sentences on what this build does out of the probes' sight.
    pub blind_spots: Vec<String>,
}

impl Binary {
    pub fn analyze<'a>(file: impl ReadRef<'a>) -> Result<Self> {
        let file = object::File::parse(file).map_err(|_| not_a_server())?;
        check_machine(&file)?;
        ensure!(elf::looks_like_server(&file), not_a_server());
        let program = Program::read(&file, Machine::OWN).context("its code cannot be read")?;
        let [call, unblock, stats] =
            copies::find(&file, &program, [&CALL, &UNBLOCK, &UNBLOCK_STATS]);
        for (copies, wanted) in [(&call, CALL), (&unblock, UNBLOCK)] {
            ensure!(
                !copies.whole.is_empty(),
                "its {}() has no name and cannot be recognized; run a build that keeps its symbols",
                wanted.name
            );
        }
        let original = &call.whole[0];
        ensure!(program.lists(original), "it has no unwind tables; run a build with .eh_frame");

        let served =
            if stats.whole.is_empty() { served(&file, &program) } else { Copies::default() };
        let probed = [
            (role::CALL, CALL.name, &call, "some commands"),
            (role::UNBLOCK, UNBLOCK.name, &unblock, "some replies to blocked clients"),
            (role::UNBLOCK_STATS, UNBLOCK_STATS.name, &stats, "the time of some blocked commands"),
            (role::SERVED, SERVED, &served, "some replies to blocked clients"),
        ];
        let (mut entries, mut blind_spots) = (Vec::new(), Vec::new());
        for (role, name, copies, loss) in probed {
            for copy in &copies.whole {
                let choice = (program.function(copy).and_then(|function| function.entry()))
                    .with_context(|| {
                        format!("{name}() does not begin with code that can be probed")
                    })?;
                entries.push((role, program.site(choice)));
            }
            if copies.inlined > 0 {
                blind_spots.push(format!(
                    "this build has {name}() inlined in {} of its functions, so {loss} may go \
                     uncounted; a build with less inlining, such as -O2 without LTO, avoids that",
                    copies.inlined
                ));
            }
        }
        let (_, first) = entries.remove(0);
        ensure!(entries.len() <= MAX_ENTRIES, "it has too many clones of the probed functions");

        let dispatcher = elf::symbol(&file, "processCommand").unwrap_or_default();
        let (callers, mut returns) = returns_from(&program, &call.whole);
        if let Some(sites) = &mut returns {
            sites.sort_by_key(|site| (dispatcher.contains(&site.address), site.address));
            sites.dedup_by_key(|site| site.address);
        }
        let references = program.references(original);
        let field = |reference: &Reference| match reference {
            Reference::Field(offset) => Some(*offset),
            _ => None,
        };
        Ok(Self {
            entry_point: file.entry(),
            call: first,
            entries,
            returns: returns.filter(|sites| !sites.is_empty()),
            callers,
            used_offsets: references.iter().filter_map(field).collect(),
            globals: (elf::symbol(&file, "server")
                .or_else(|| nameless_globals(&file, &references)))
            .context("its global state has no name; run a build that keeps its symbols")?,
            blind_spots,
        })
    }

    /// Before Redis 6.2, a client's arguments are gone while it waits, and its reply follows its release.
    pub fn releases_before_replying(&self) -> bool {
        !self.entries.iter().any(|(role, _)| *role == role::UNBLOCK_STATS)
    }
}

fn not_a_server() -> anyhow::Error {
    anyhow!("it is not a Redis or Valkey server; find one with `pgrep -a 'redis|valkey'`")
}

fn check_machine<'a>(file: &object::File<'a, impl ReadRef<'a>>) -> Result<()> {
    ensure!(file.is_64(), "it is a 32-bit program, which is not supported; run a 64-bit server");
    let machine = match file.architecture() {
        Architecture::X86_64 => Machine::X86_64,
        Architecture::Aarch64 => Machine::Arm64,
        other => bail!("it is built for {other:?}; only x86-64 and arm64 are supported"),
    };
    ensure!(machine == Machine::OWN, "it or hotkeys is emulated; run this processor's own builds");
    Ok(())
}

fn served<'a>(file: &object::File<'a, impl ReadRef<'a>>, program: &Program<'_>) -> Copies {
    let whole = elf::entered_copies(file, SERVED);
    let callees = program.outline(&elf::symbol(file, "beforeSleep").unwrap_or_default()).callees;
    let is_called = whole.iter().any(|copy| callees.contains(&copy.start));
    Copies { whole, inlined: (!is_called).into() }
}

/// The functions that call any of `copies`, and the places to see all those calls return.
fn returns_from(
    program: &Program<'_>,
    copies: &[Range<u64>],
) -> (Vec<Range<u64>>, Option<Vec<Site>>) {
    let (mut callers, mut returns) = (Vec::new(), Some(Vec::new()));
    for (range, function) in program.functions().filter(|(range, _)| !copies.contains(range)) {
        for copy in copies {
            let choices = function.returns_from(copy.start);
            if choices.as_ref().is_some_and(|choices| !choices.is_empty()) {
                callers.push(range.clone());
            }
            returns = returns.zip(choices).map(|(mut sites, choices)| {
                sites.extend(choices.into_iter().map(|choice| program.site(choice)));
                sites
            });
        }
    }
    (callers, returns)
}

/// Most of the variables that `call()` uses are fields of `server`, so the middle one is.
fn nameless_globals<'a>(
    file: &object::File<'a, impl ReadRef<'a>>,
    references: &[Reference],
) -> Option<Range<u64>> {
    let section = file.section_by_name(".bss")?;
    let variables = section.address()..section.address().checked_add(section.size())?;
    let used = references.iter().filter_map(|reference| match reference {
        Reference::Address(address) => Some(elf::through_offset_table(file, *address)),
        _ => None,
    });
    let mut used: Vec<u64> = used.filter(|address| variables.contains(address)).collect();
    used.sort_unstable();
    let middle = used.get(used.len() / 2)? & !7;
    let start = middle.saturating_sub(u64::from(GLOBALS_SPAN) / 2).max(variables.start);
    Some(start..start.saturating_add(GLOBALS_SPAN.into()).min(variables.end))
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
        assert!(refusal(2, 243).contains("Riscv64"));
        let [own, other] = if Machine::OWN == Machine::Arm64 { [183, 62] } else { [62, 183] };
        assert!(refusal(2, other).contains("emulated"));
        assert!(refusal(2, own).contains("not a Redis"));
    }
}
