//! What clients and operators send.

use hotkeys::{
    host::credentials::Credentials,
    metrics::http,
    resp::parse::{Limits, Parser, Violation},
    secret::Secret,
    server::slots,
    session::options::StartOptions,
};

pub fn parse_in_chunks(
    input: &[u8],
    size: usize,
    limits: Limits,
) -> (Vec<Vec<Vec<u8>>>, Option<Violation>) {
    let (mut parser, mut requests) = (Parser::default(), Vec::new());
    for chunk in input.chunks(size) {
        parser.feed(chunk);
        loop {
            match parser.next_request(limits) {
                Ok(Some(request)) => requests.push(request),
                Ok(None) => break,
                Err(violation) => return (requests, Some(violation)),
            }
        }
    }
    (requests, None)
}

/// How the bytes arrive makes no difference, and no request exceeds the limits.
pub fn request(input: &[u8]) {
    let limits = Limits { request_bytes: 100, arguments: 8 };
    let whole = parse_in_chunks(input, usize::MAX, limits);
    assert_eq!(whole, parse_in_chunks(input, 1, limits));
    for words in whole.0 {
        assert!((1..=limits.arguments).contains(&words.len()));
        assert!(words.concat().len() <= limits.request_bytes);
    }
}

pub fn start_options(input: &[u8]) {
    let words: Vec<Vec<u8>> = input.split(|&byte| byte == b' ').map(<[u8]>::to_vec).collect();
    if let Ok(options) = StartOptions::parse(&words, Some(&(0..100).collect())) {
        assert!(
            options.metrics != 0 && options.sample_ratio > 0 && (1..=64).contains(&options.count)
        );
        assert!(options.slots.iter().flat_map(slots::SlotSet::ranges).all(|(_, last)| last < 100));
    }
}

/// The files of passwords, and an HTTP request that is never let in without the password.
pub fn credentials(input: &[u8]) {
    if let Ok(secret) = Secret::parse(input) {
        assert!(secret.matches(secret.expose()) && !secret.expose().ends_with(b"\n"));
    }
    let unguessable = Secret::parse(fastrand::u128(..).to_string().as_bytes()).unwrap();
    if let Ok(request) = http::Request::get("/metrics").header("authorization", input).body(()) {
        assert!(http::route(&request, Some(&unguessable)).is_err());
    }
    drop(Credentials::parse(input));
}
