//! Seeded random input for every parser. `cargo xtask fuzz` drives the same checks for longer.

#[path = "../fuzz/checks/mod.rs"]
mod checks;

use hotkeys::resp::parse::Limits;
use hotkeys_tests::encode;
use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

/// Noise mixed with the given words, which gets further into a parser than noise alone.
fn made_of(words: &'static [&'static str]) -> impl Strategy<Value = Vec<u8>> {
    let word = select(words).prop_map(|word| word.as_bytes().to_vec());
    vec(prop_oneof![8 => word, 1 => vec(any::<u8>(), 0..4)], 0..30)
        .prop_map(|pieces| pieces.concat())
}

fn after(
    prefix: &'static str,
    rest: impl Strategy<Value = Vec<u8>>,
) -> impl Strategy<Value = Vec<u8>> {
    rest.prop_map(move |rest| [prefix.as_bytes(), &rest].concat())
}

/// Mostly small numbers, which serve as lengths and as pointers into the same bytes.
fn memory() -> impl Strategy<Value = Vec<u8>> {
    let word = prop_oneof![4 => 0..6_u64, 4 => (0..40_u64).prop_map(|index| index * 8), 1 => any::<u64>(), 1 => u64::MAX - 300..];
    vec(word, 0..120).prop_map(|words| words.into_iter().flat_map(u64::to_le_bytes).collect())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn encoded_requests_come_back_whole(requests in vec(vec(vec(any::<u8>(), 0..40), 1..5), 0..5), size in 1..50_usize) {
        let wire: Vec<u8> = requests.iter().flat_map(|words| encode(words)).collect();
        prop_assert_eq!(checks::parse_in_chunks(&wire, size, Limits::NORMAL), (requests, None));
    }

    #[test]
    fn requests(input in made_of(&["*", "$", "1", "2", "-1", "\r\n", "\n", " ", "\"", "'", "\\x", "*2\r\n", "$1\r\na\r\n"])) {
        checks::request(&input);
    }

    #[test]
    fn start_options(input in after("METRICS 1 NET", made_of(&[" COUNT", " SAMPLE", " DURATION", " SLOTS", " 0", " 1", " 2", "9", " -"]))) {
        checks::start_options(&input);
    }

    #[test]
    fn records(input in vec(prop_oneof![3 => Just(0), 2 => 0..8_u8, 1 => any::<u8>()], 0..3000)) {
        checks::records(&input);
    }

    #[test]
    fn server_memory(input in memory()) {
        checks::server_memory(&input);
    }

    #[test]
    fn server_replies(input in made_of(&["*1\r\n*7\r\n+a\r\n", ":1\r\n", ":-1\r\n", "*0\r\n", "redis_version:", "a b myself - 0 0 1 c ", "9-", "16384", " ", "\n"])) {
        checks::server_replies(&input);
    }

    #[test]
    fn binaries(input in prop_oneof![vec(any::<u8>(), 0..200), after("\x7fELF\x02\x01\x01\0", memory())]) {
        checks::binaries(&input);
    }

    #[test]
    fn key_names(input in made_of(&["\\", "x", "1f", "\x1b", "é", "\u{202e}", "{", "}", ":", "-", "*", "7", "deadbeef"])) {
        checks::key_name(&input);
    }

    #[test]
    fn credentials(input in made_of(&["\u{feff}", "\r\n", "* default ", "#", "\"", "Basic ", "Bearer ", "Og==", "\0"])) {
        checks::credentials(&input);
    }

    #[test]
    fn remote_reports(name in any::<String>(), calls in any::<u64>()) {
        let row = serde_json::json!({"name": name, "name_base64": name, "calls": calls, "hosts": [{"name": name, "calls": calls}]});
        let report = serde_json::json!({"nodes": [{"server": name, "error": name}], "keys": [row], "families": [row]});
        checks::remote_report(report.to_string().as_bytes());
    }
}
