//! The positions in names that the traffic has shown to be ids.

use std::collections::BTreeSet;

use foldhash::HashMap;

/// Later positions in a name are not looked at.
const MAX_POSITIONS: usize = 16;
const MAX_RULES: usize = 512;
/// For each of a rule's lists.
const MAX_TEXTS: usize = 64;

/// An id may hold other punctuation, as base64 does, but ends at one of these.
fn ends_field(byte: &u8) -> bool {
    matches!(byte, b':' | b'{' | b'}' | b'|')
}

pub fn ends_word(byte: &u8) -> bool {
    ends_field(byte) || matches!(byte, b'_' | b'-' | b'.' | b'/' | b'#' | b'=' | b' ')
}

/// The first place after `after` where an id could begin.
fn next_position(name: &[u8], after: usize) -> Option<usize> {
    // What follows a star within its field may be more of the same id.
    let is_position = |&at: &usize| {
        ends_field(&name[at - 1]) || ends_word(&name[at - 1]) && !name[..at - 1].ends_with(b"*")
    };
    (after + 1..name.len()).find(is_position)
}

pub fn positions(name: &[u8]) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(0), |&at| next_position(name, at)).take(MAX_POSITIONS)
}

/// A name, seen from one position.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    /// From the position to the end of its field.
    pub value: &'a [u8],
    /// The next field, with its separator. Empty at the end of the name.
    pub sequel: &'a [u8],
}

impl<'a> Field<'a> {
    pub fn at(name: &'a [u8], position: usize) -> Self {
        let len = |text: &[u8]| text.iter().position(ends_field).unwrap_or(text.len());
        let (value, rest) = name[position..].split_at(len(&name[position..]));
        Self { value, sequel: &rest[..rest.get(1..).map_or(0, |later| 1 + len(later))] }
    }
}

type Texts = BTreeSet<Box<[u8]>>;

/// What is known of the position after one beginning.
#[derive(Clone, Default)]
pub struct Rule {
    /// It holds an id before these sequels.
    sequels: Texts,
    before_any_sequel: bool,
    /// Values that are families in their own right.
    spared: Texts,
    /// Words that follow the id within its field, such as `_profile`.
    endings: Texts,
}

fn remember(texts: &mut Texts, text: &[u8]) {
    if texts.len() < MAX_TEXTS {
        texts.insert(text.into());
    }
}

impl Rule {
    pub fn fold_before(&mut self, sequel: &[u8]) {
        remember(&mut self.sequels, sequel);
    }

    pub fn fold_before_anything(&mut self) {
        self.before_any_sequel = true;
    }

    pub fn spare(&mut self, value: &[u8]) {
        remember(&mut self.spared, value);
    }

    pub fn keep_ending(&mut self, ending: &[u8]) {
        remember(&mut self.endings, ending);
    }

    pub fn covers(&self, sequel: &[u8]) -> bool {
        self.before_any_sequel || self.sequels.contains(sequel)
    }

    /// How much of the field's value is an id.
    fn id_len(&self, Field { value, sequel }: Field<'_>) -> usize {
        if !self.covers(sequel) || self.spared.contains(value) {
            return 0;
        }
        let endings = self.endings.iter().filter(|ending| value.ends_with(ending));
        value.len() - endings.map(|ending| ending.len()).max().unwrap_or(0)
    }
}

/// Rules by the beginning of the name, with earlier ids folded.
#[derive(Clone, Default)]
pub struct Learned(HashMap<Box<[u8]>, Rule>);

impl Learned {
    pub fn get(&self, beginning: &[u8]) -> Option<&Rule> {
        self.0.get(beginning)
    }

    /// `None` if there are too many.
    pub fn rule_mut(&mut self, beginning: &[u8]) -> Option<&mut Rule> {
        let fits = self.0.len() < MAX_RULES || self.0.contains_key(beginning);
        fits.then(|| self.0.entry(beginning.into()).or_default())
    }

    /// Folds a name that the fixed rules have been through.
    #[inline]
    pub fn fold(&self, name: &mut Vec<u8>) {
        let mut position = (!self.0.is_empty()).then_some(0);
        for _ in 0..MAX_POSITIONS {
            let Some(at) = position else { return };
            let id_len = self.get(&name[..at]).map_or(0, |rule| rule.id_len(Field::at(name, at)));
            if id_len > 0 {
                name[at] = b'*';
                name.drain(at + 1..at + id_len);
            }
            position = next_position(name, at);
        }
    }
}
