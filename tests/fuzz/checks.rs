//! What must hold for any input to each parser. The fuzz targets and the property tests share these.

use std::sync::Arc;

use hotkeys::{
    drain::ledger::{Context, Ledger},
    layout::{infer, snapshot},
    metrics::http,
    probe::{binary::Binary, btf::Btf, decode::Function},
    rank::{
        Metric, family,
        tally::{Scope, Tally},
    },
    report::Report,
    resp::parse::{Limits, Parser, Violation},
    secret::Secret,
    server::{commands::CommandTable, control, facts},
    session::{options::StartOptions, slots},
    terminal::table,
    text,
};
use hotkeys_ebpf::abi::{CLIENT_SPAN, Record, flag};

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

/// The probe's records, which hold whatever the server's memory did: every byte that is charged
/// ends up with a key or as unattributed.
pub fn records(mut input: &[u8]) {
    let scope =
        Scope { metrics: flag::CPU | flag::NET, only_selected_slots: false, capacity: 4096 };
    let (mut tally, mut ledger) = (Tally::new(scope, Arc::new([])), Ledger::default());
    let mut table = CommandTable::default();
    let blocking_write =
        b"*1\r\n*7\r\n+pop\r\n:1\r\n*1\r\n+write\r\n:1\r\n:1\r\n:1\r\n*1\r\n+@blocking\r\n";
    table.absorb(&redis::parse_redis_value(blocking_write).unwrap()).unwrap();
    let mut context = Context {
        table: &table,
        replicas: 2,
        is_replica: false,
        windowed: false,
        database_number: &mut |_| 0,
    };

    // A byte says how long the names are, and another whether to keep the fields to likely values.
    while let [names_len, tamed, rest @ ..] = input
        && let Some((bytes, later)) =
            rest.split_at_checked(size_of::<Record>() + usize::from(names_len % 32))
    {
        let (header, names) = bytes.split_at(size_of::<Record>());
        let mut record: Record = bytemuck::pod_read_unaligned(header);
        if tamed % 8 != 0 {
            (record.kind, record.command, record.sequence) =
                (record.kind % 7, record.command % 2, record.sequence % 2);
            (record.key_count, record.weight, record.client) =
                (record.key_count % 4, record.weight % 3, record.client % 2);
            (record.request_bytes, record.reply_bytes) =
                (record.request_bytes % 100, record.reply_bytes % 8);
            (record.stream_before, record.stream_after) =
                (record.stream_before % 200, record.stream_after % 200);
        }
        let bytes = [bytemuck::bytes_of(&record), names].concat();
        ledger.read(&bytes, 1, &mut context, &mut |charge| tally.post(charge));
        input = later;
    }
    tally.rank_queued();
    let named = tally.keys.top(Metric::Bytes, usize::MAX).into_iter().map(|key| key.cost.bytes());
    if tally.keys.evictions == 0 {
        assert_eq!(
            named.fold(tally.totals.unattributed.bytes(), u64::saturating_add),
            tally.totals.charged.bytes()
        );
    }
}

/// The input is the server's memory, at both ends of the address space. Any layout that is inferred
/// from it stays within what the probe may copy.
pub fn server_memory(input: &[u8]) {
    let _ = snapshot::assemble(&input.chunks(40).map(<[u8]>::to_vec).collect::<Vec<_>>());
    let at = |bytes: &[u8]| snapshot::Snapshot {
        regions: vec![(0, bytes.to_vec()), (u64::MAX - bytes.len() as u64, bytes.to_vec())],
    };
    let (entry, exit) = input.split_at(input.len() / 2);
    let live = at(entry);
    let observe = |inline, reply_len| infer::Observation {
        name: "a".into(),
        argument_count: 2,
        first_argument: b"b".to_vec(),
        inline,
        request_len: 3,
        reply_len,
        capture: snapshot::Capture { entry: at(entry), exit: at(exit), ..Default::default() },
        ..Default::default()
    };
    let seen = [observe(false, 4), observe(false, 300)];
    let used: Vec<u64> = (0..256).collect();
    for seen in [&seen[..], &seen[..1]] {
        if let Ok(layout) = infer::client_layout(seen, &used, &live) {
            let offsets = [
                layout.argc,
                layout.argv,
                layout.command,
                layout.reply_counter,
                layout.reply_fill,
                layout.reply_list,
            ];
            assert!(offsets.iter().all(|offset| offset + 8 <= CLIENT_SPAN));
        }
    }
    let _ = infer::socket_candidates(&seen[0], 1, &live);
    let _ = infer::database(&[(1, seen[0].clone())], &live);
    for globals in [0..512, u64::MAX - 512..u64::MAX] {
        let _ = infer::global_counter(&globals, &[(&live, 1)]);
        let _ = infer::replication_offset(&globals, &live, ["a", "b"], [0, -1]);
    }
}

/// The server's answers: `COMMAND`, `INFO`, `CLIENT INFO` and `CLUSTER NODES`.
pub fn server_replies(input: &[u8]) {
    let mut table = CommandTable::default();
    if redis::parse_redis_value(input).is_ok_and(|reply| table.absorb(&reply).is_ok()) {
        assert!(
            table
                .iter()
                .all(|(_, command)| command.rule.spec_count as usize <= command.rule.specs.len())
        );
    }
    let info = facts::Info::new(input);
    assert!(!info.product().unwrap_or_default().contains(char::is_control));
    let _ = info.command_statistic("get", "usec");
    let text = String::from_utf8_lossy(input);
    let _ = control::parse_client_info(&text);
    if let Some(slots) = facts::parse_cluster_nodes(&text) {
        assert_eq!(
            slots.owned.bitmap().iter().map(|byte| byte.count_ones() as usize).sum::<usize>(),
            slots.owned.count()
        );
    }
}

/// The server's ELF file and its machine code, and the kernel's type information.
pub fn binaries(input: &[u8]) {
    let _ = Binary::analyze(input);
    let _ = Btf::parse(input).and_then(|btf| btf.field_offset("a", "b"));
    let function = Function { address: 0x1000, code: input };
    for choice in
        function.entry().into_iter().chain(function.returns_from(0x1000).unwrap_or_default())
    {
        assert!((0x1000..0x1000 + input.len() as u64).contains(&choice.address));
    }
}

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

/// A password file, and an HTTP request that is never let in without the password.
pub fn credentials(input: &[u8]) {
    if let Ok(secret) = Secret::parse(input) {
        assert!(secret.matches(secret.expose()) && !secret.expose().ends_with(b"\n"));
    }
    let unguessable = Secret::parse(fastrand::u128(..).to_string().as_bytes()).unwrap();
    assert!(!matches!(http::judge(input, Some(&unguessable)), Some(("200 OK", _))));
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
