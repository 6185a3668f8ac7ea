//! Key names are arbitrary bytes. This is the one way they become text.

use std::fmt::Write;

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// Keeps printable ASCII and the letters and digits of any script; doubles a backslash; writes
/// every other byte as `\xNN`. Different names never give the same text.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let push_hex = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            // Writing to a string cannot fail.
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' => text.push_str("\\\\"),
                _ if is_plain(character) => text.push(character),
                _ => push_hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        push_hex(&mut text, chunk.invalid());
    }
    text
}

fn is_plain(character: char) -> bool {
    matches!(character, ' '..='~') || (character.is_alphanumeric() && character.width() > Some(0))
}

/// Makes text from elsewhere, which claims to be escaped already, safe to show.
pub fn sanitize(text: &str) -> String {
    text.chars().map(|character| if is_plain(character) { character } else { '?' }).collect()
}

/// Cuts the middle out of a name that is too wide: keys tend to differ at both ends.
pub fn fit(name: &str, width: usize) -> String {
    if name.width() <= width {
        return name.into();
    }
    let take = |characters: &mut dyn Iterator<Item = char>, mut room: usize| -> Vec<char> {
        let fits = |character: &char| {
            room.checked_sub(character.width().unwrap_or(0)).map(|left| room = left).is_some()
        };
        characters.take_while(fits).collect()
    };
    let room = width.saturating_sub(1);
    let (head, tail) =
        (take(&mut name.chars(), room - room / 2), take(&mut name.chars().rev(), room / 2));
    head.into_iter().chain(['…']).chain(tail.into_iter().rev()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_steers_a_terminal_survives() {
        assert_eq!(escape(b"a\x1b[2J\r\n\xff\\"), r"a\x1b[2J\x0d\x0a\xff\\");
        assert_eq!(escape("\u{9b}\u{202e}".as_bytes()), r"\xc2\x9b\xe2\x80\xae");
    }

    #[test]
    fn words_of_any_script_stay_readable() {
        assert_eq!(escape("ключ:鍵 \"é\"".as_bytes()), "ключ:鍵 \"é\"");
    }

    #[test]
    fn long_names_lose_their_middle() {
        assert_eq!(fit("user:12345:cart", 10), "user:…cart");
        assert_eq!(fit("鍵鍵鍵鍵鍵鍵", 6), "鍵…鍵");
    }
}
