//! Folds a key's name into that of its family: `user:1042:cart` into `user:*:cart`.

use std::str::FromStr;

use wildcard::Wildcard;

/// A glob from the operator. The keys that it matches are one family, named after it.
#[derive(Clone, Debug)]
pub struct Pattern {
    text: String,
    glob: Wildcard<'static>,
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let glob = Wildcard::from_owned(text.as_bytes().to_vec())
            .map_err(|_| r"a backslash must be followed by *, ? or another backslash")?;
        Ok(Self { text: text.to_owned(), glob })
    }
}

/// Replaces `family` with the family of `key`: the first pattern that matches, else the key with
/// its ids folded.
pub fn fold(key: &[u8], patterns: &[Pattern], family: &mut Vec<u8>) {
    family.clear();
    if let Some(pattern) = patterns.iter().find(|pattern| pattern.glob.is_match(key)) {
        return family.extend_from_slice(pattern.text.as_bytes());
    }
    let mut rest = key;
    while let Some(&first) = rest.first() {
        let word = Word::starting(rest);
        let word_len = word.text.len();
        if word_len == 0 {
            family.push(first);
            rest = &rest[1..];
        } else if word_len == 8 && starts_with_uuid(rest) {
            push_star(family);
            rest = &rest[UUID.len()..];
        } else {
            word.fold_into(family);
            rest = &rest[word_len..];
        }
    }
}

const UUID: &[u8] = b"xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx";

fn starts_with_uuid(text: &[u8]) -> bool {
    let fits = |(&shape, byte): (&u8, &u8)| match shape {
        b'-' => *byte == b'-',
        _ => byte.is_ascii_hexdigit(),
    };
    text.len() >= UUID.len() && UUID.iter().zip(text).all(fits)
}

/// What a byte is, as bits. Every key of every command is folded, so each byte is looked at once.
const DIGIT: u8 = 1;
const HEX_LETTER: u8 = 2;
const OTHER_LETTER: u8 = 4;
const CLASSES: [u8; 256] = {
    let (mut classes, mut byte) = ([0; 256], 0);
    while byte < 128 {
        classes[byte] = match byte as u8 {
            b'0'..=b'9' => DIGIT,
            b'a'..=b'f' | b'A'..=b'F' => HEX_LETTER,
            b'g'..=b'z' | b'G'..=b'Z' => OTHER_LETTER,
            _ => 0,
        };
        byte += 1;
    }
    classes
};

/// A run of letters and digits.
struct Word<'a> {
    text: &'a [u8],
    /// The letters before its first digit.
    stem_len: usize,
    /// The classes of the bytes in the stem, and after it.
    stem: u8,
    tail: u8,
}

impl<'a> Word<'a> {
    fn starting(text: &'a [u8]) -> Self {
        let run = |text: &[u8], wanted: u8| {
            let classes = text.iter().map(|&byte| CLASSES[usize::from(byte)]);
            let classes = classes.take_while(|class| class & wanted != 0);
            classes.fold((0, 0), |(len, seen), class| (len + 1, seen | class))
        };
        let (stem_len, stem) = run(text, HEX_LETTER | OTHER_LETTER);
        let (tail_len, tail) = run(&text[stem_len..], u8::MAX);
        Self { text: &text[..stem_len + tail_len], stem_len, stem, tail }
    }

    fn fold_into(&self, family: &mut Vec<u8>) {
        let (stem, len) = (&self.text[..self.stem_len], self.text.len());
        let ends_in_number = self.tail == DIGIT;
        let is_hex = len >= 6 && (self.stem | self.tail) & OTHER_LETTER == 0;
        let is_id = stem.is_empty() && ends_in_number || is_hex || len >= 8 && !ends_in_number;
        if self.tail != 0 && is_id {
            push_star(family);
        } else if ends_in_number && stem != b"v" {
            family.extend_from_slice(stem);
            push_star(family);
        } else {
            // A plain word, a version, or a short word such as `i18n`.
            family.extend_from_slice(self.text);
        }
    }
}

/// The parts of a date or an IP address become one star.
fn push_star(family: &mut Vec<u8>) {
    if family.ends_with(b"*-") || family.ends_with(b"*.") {
        family.pop();
    } else {
        family.push(b'*');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folded(key: &str, patterns: &[&str]) -> String {
        let patterns: Vec<Pattern> = patterns.iter().map(|text| text.parse().unwrap()).collect();
        let mut family = Vec::new();
        fold(key.as_bytes(), &patterns, &mut family);
        String::from_utf8(family).unwrap()
    }

    #[test]
    fn ids_fold_and_words_stay() {
        for (key, family) in [
            ("user:1042:cart", "user:*:cart"),
            ("user1042", "user*"),
            ("{tenant:7}:job:550e8400-e29b-41d4-a716-446655440000", "{tenant:*}:job:*"),
            ("job:abcdefab-cdef-abcd-efab-cdefabcdefab:log", "job:*:log"),
            ("sess:9f86d081884c7d65", "sess:*"),
            ("token_Zk3Qp9XwLm", "token_*"),
            ("rate:10.2.3.4:2026-01-31", "rate:*:*"),
            ("v2:i18n:facade", "v2:i18n:facade"),
            ("", ""),
        ] {
            assert_eq!(folded(key, &[]), family);
        }
    }

    #[test]
    fn the_first_matching_pattern_wins() {
        assert_eq!(folded("user:ann:7", &["cart:*", "user:*", "*"]), "user:*");
        assert_eq!(folded("job:7", &["user:*"]), "job:*");
    }
}
