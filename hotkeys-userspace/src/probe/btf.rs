//! Looks up field offsets in the kernel's type information, in place. The crates that can do this
//! first build every type, which alone takes most of the daemon's memory budget.

const MAGIC: u32 = 0xeb9f;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
/// Anonymous members nest no deeper than this in the kernel.
const MAX_DEPTH: u32 = 4;

pub struct Btf<'a> {
    /// Each type's words, by id less one: its name, kind and member count, size, then its members.
    types: Vec<&'a [[u8; 4]]>,
    strings: &'a [u8],
}

fn word(words: &[[u8; 4]], index: usize) -> Option<u32> {
    words.get(index).copied().map(u32::from_le_bytes)
}

fn kind(words: &[[u8; 4]]) -> Option<u32> {
    Some((word(words, 1)? >> 24) & 31)
}

impl<'a> Btf<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header = bytes.as_chunks().0;
        (word(header, 0)? & 0xffff == MAGIC).then_some(())?;
        let body = bytes.get(word(header, 1)? as usize..)?;
        let section =
            |at| body.get(word(header, at)? as usize..)?.get(..word(header, at + 1)? as usize);

        let mut rest = section(2)?.as_chunks().0;
        let mut types = Vec::new();
        while !rest.is_empty() {
            let members = word(rest, 1)? as usize & 0xffff;
            let extra_words = match kind(rest)? {
                1 | 14 | 17 => 1,
                3 => 3,
                6 | 13 => 2 * members,
                STRUCT | UNION | 15 | 19 => 3 * members,
                2 | 7..=12 | 16 | 18 => 0,
                _ => return None,
            };
            let this;
            (this, rest) = rest.split_at_checked(3 + extra_words)?;
            types.push(this);
        }
        Some(Self { types, strings: section(4)? })
    }

    fn is_named(&self, words: &[[u8; 4]], name: &str) -> bool {
        let text = word(words, 0).and_then(|at| self.strings.get(at as usize..));
        text.and_then(|text| text.strip_prefix(name.as_bytes())?.first()) == Some(&0)
    }

    pub fn field_offset(&self, structure: &str, field: &str) -> Option<u32> {
        let mut named = self.types.iter().filter(|words| self.is_named(words, structure));
        // A hostile file could nest so that the search never ends.
        let mut steps = 10_000;
        named.find_map(|words| self.find(words, field, 0, &mut steps))
    }

    fn find(&self, container: &[[u8; 4]], field: &str, depth: u32, steps: &mut u32) -> Option<u32> {
        (matches!(kind(container)?, STRUCT | UNION) && depth <= MAX_DEPTH).then_some(())?;
        container[3..].chunks_exact(3).find_map(|member| {
            *steps = steps.checked_sub(1)?;
            let within = if self.is_named(member, "") {
                let inner = self.types.get((word(member, 1)? as usize).checked_sub(1)?)?;
                self.find(inner, field, depth + 1, steps)?
            } else {
                self.is_named(member, field).then_some(0)?
            };
            // The high bits may hold the width of a bit field.
            Some((word(member, 2)? & 0xff_ffff) / 8 + within)
        })
    }
}
