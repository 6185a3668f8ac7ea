//! The fixed rules, which fold the ids that show in one name: `user:1042:cart` into `user:*:cart`.

use std::str::FromStr;

use wildcard::Wildcard;

use super::shapes;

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

/// What gave a family its name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NamedBy {
    #[default]
    Rules,
    Operator,
}

/// Replaces `family` with the family of `key`: the first pattern that matches, else the key with
/// its ids folded.
pub fn fold(key: &[u8], patterns: &[Pattern], family: &mut Vec<u8>) -> NamedBy {
    family.clear();
    if let Some(pattern) = patterns.iter().find(|pattern| pattern.glob.is_match(key)) {
        family.extend_from_slice(pattern.text.as_bytes());
        return NamedBy::Operator;
    }
    if !fold_text(key, family)
        && let Some(id) = shapes::binary_id(key)
    {
        family.clear();
        fold_text(&key[..id.start], family);
        family.push(b'*');
        fold_text(&key[id.end..], family);
    }
    NamedBy::Rules
}

/// Returns whether all of it was printable ASCII.
fn fold_text(mut rest: &[u8], family: &mut Vec<u8>) -> bool {
    let mut is_printable = true;
    while let Some(&first) = rest.first() {
        let word = Word::starting(rest);
        let mut len = word.text.len();
        if len == 0 {
            is_printable &= matches!(first, b' '..=b'~');
            let domain = if first == b'@' { shapes::mail_domain(&rest[1..]) } else { None };
            if domain.is_some() {
                family.truncate(shapes::mailbox_start(family));
            }
            family.push(if domain.is_some() { b'*' } else { first });
            len = 1 + domain.unwrap_or(0);
        } else if let Some(id_len) = word.is_hex().then(|| shapes::compound_id(rest, len)).flatten()
        {
            push_star(family);
            len = id_len;
        } else {
            word.fold_into(family);
        }
        rest = &rest[len..];
    }
    is_printable
}

/// `family` with the words folded that [`fold`] spared as names with a number inside.
pub(super) fn fold_doubtful(mut family: &[u8]) -> Vec<u8> {
    let mut folded = Vec::with_capacity(family.len());
    while !family.is_empty() {
        let word = Word::starting(family);
        let (text, rest) = family.split_at(word.text.len().max(1));
        if word.is_token() {
            push_star(&mut folded)
        } else {
            folded.extend_from_slice(text)
        }
        family = rest;
    }
    folded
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

    fn is_hex(&self) -> bool {
        (self.stem | self.tail) & OTHER_LETTER == 0
    }

    fn is_token(&self) -> bool {
        self.text.len() >= 8 && self.tail > DIGIT
    }

    /// Such as `oauth2token` or `sha256Sums`: words around one short number.
    fn reads_as_name(&self) -> bool {
        let digits = self.text[self.stem_len..].iter().take_while(|byte| byte.is_ascii_digit());
        let digits = digits.count();
        let after = &self.text[self.stem_len + digits..];
        let capitals = self.text.iter().filter(|byte| byte.is_ascii_uppercase()).count();
        self.text.len() <= 24
            && digits <= 4
            && after.len() >= 3
            && after.iter().all(u8::is_ascii_alphabetic)
            && (capitals <= 3 || capitals + digits == self.text.len())
    }

    fn fold_into(&self, family: &mut Vec<u8>) {
        let (stem, len) = (&self.text[..self.stem_len], self.text.len());
        let ends_in_number = self.tail == DIGIT;
        let is_id = stem.is_empty() && ends_in_number
            || len >= 6 && self.is_hex()
            || self.is_token() && !self.reads_as_name();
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
            ("oauth2token:7", "oauth2token:*"),
            ("app:sha256Sums:7", "app:sha256Sums:*"),
            ("user:ann.b_c+7@mail.example.org:cart", "user:*:cart"),
            ("login_ann@example.org", "login_*"),
            ("queue@high", "queue@high"),
            ("ip:2001:db8::ff00:42:hits", "ip:*:hits"),
            ("ip:fe80:0:0:0:a:b:c:d:80", "ip:*:*"),
            ("feed::2024::12", "feed::*::*"),
            ("mac:aa:0b:cc:1d:ee:ff:seen", "mac:*:seen"),
            ("at:2026-01-31T10:20:30.123+02:00:log", "at:*:log"),
            ("at:2026-01-31T10:20Z", "at:*"),
            ("ключ:7", "ключ:*"),
            ("user\x007\0cart", "user\0*\0cart"),
            ("celery\x06\x163", "celery\x06\x16*"),
            ("", ""),
        ] {
            assert_eq!(folded(key, &[]), family);
        }
    }

    #[test]
    fn binary_ids_fold_and_the_header_of_a_java_string_does_not() {
        let mut family = Vec::new();
        fold(b"blob:x:\x01\xfe:a\x90\x02:Q:meta", &[], &mut family);
        assert_eq!(family, b"blob:*:meta");
        fold(b"\xac\xed\0\x05t\0\x07user:12", &[], &mut family);
        assert_eq!(family, b"\xac\xed\0\x05t\0\x07user:*");
    }

    #[test]
    fn the_first_matching_pattern_wins() {
        assert_eq!(folded("user:ann:7", &["cart:*", "user:*", "*"]), "user:*");
        assert_eq!(folded("job:7", &["user:*"]), "job:*");
    }
}
