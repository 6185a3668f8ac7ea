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
        let word_len = rest.iter().take_while(|byte| byte.is_ascii_alphanumeric()).count();
        if word_len == 0 {
            family.push(first);
            rest = &rest[1..];
        } else if word_len == 8 && starts_with_uuid(rest) {
            push_star(family);
            rest = &rest[UUID.len()..];
        } else {
            fold_word(&rest[..word_len], family);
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

fn fold_word(word: &[u8], family: &mut Vec<u8>) {
    let Some(letters) = word.iter().position(u8::is_ascii_digit) else {
        return family.extend_from_slice(word);
    };
    let ends_in_number = word[letters..].iter().all(u8::is_ascii_digit);
    let is_hex = word.len() >= 6 && word.iter().all(u8::is_ascii_hexdigit);
    if letters == 0 && ends_in_number || is_hex || word.len() >= 8 && !ends_in_number {
        push_star(family);
    } else if ends_in_number && &word[..letters] != b"v" {
        family.extend_from_slice(&word[..letters]);
        push_star(family);
    } else {
        // A version, or a short word such as `i18n`.
        family.extend_from_slice(word);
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
