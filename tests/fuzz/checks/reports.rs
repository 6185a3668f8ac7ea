//! Names, and the reports that hold them.

use hotkeys::{
    rank::{Metric, family},
    report::Report,
    server::slots,
    terminal::table,
    text,
};

/// A key's name: its text is inert and gives the name back, and its family is no longer than it.
pub fn key_name(input: &[u8]) {
    let escaped = text::escape(input);
    assert!(!escaped.contains(char::is_control));
    assert_eq!(text::sanitize(&escaped), escaped);
    let (mut rest, mut restored) = (escaped.as_bytes(), Vec::new());
    while let [first, later @ ..] = rest {
        let (byte, left) = match (first, later) {
            (b'\\', [b'x', high, low, left @ ..]) => {
                (u8::from_str_radix(str::from_utf8(&[*high, *low]).unwrap(), 16).unwrap(), left)
            }
            (b'\\', [b'\\', left @ ..]) => (b'\\', left),
            _ => (*first, later),
        };
        restored.push(byte);
        rest = left;
    }
    assert_eq!(restored, input);

    let mut folded = Vec::new();
    family::fold(input, &[], &mut folded);
    assert!(folded.len() <= input.len() && slots::slot_of(input) < 16_384);
}

/// Another daemon's report, merged and shown.
pub fn remote_report(input: &[u8]) {
    if let (Ok(one), Ok(other)) =
        (Report::from_remote(input, "one"), Report::from_remote(input, "other"))
    {
        let shown = table::render(&Report::merge([one, other]), Metric::Cpu, 10);
        assert!(!shown.replace('\n', "").contains(char::is_control));
    }
}
