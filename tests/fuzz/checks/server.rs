//! The server's memory, replies and binary.

use hotkeys::{
    layout::{infer, snapshot},
    probe::{
        binary::Binary,
        btf::Btf,
        decode::{Function, Machine},
    },
    server::{commands::CommandTable, control, facts},
};
use hotkeys_ebpf::abi::CLIENT_SPAN;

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
    let seen = [observe(false, 4), infer::Observation { deferred: true, ..observe(false, 300) }];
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
    let _ = infer::find_chunks(&seen, &mut bytemuck::Zeroable::zeroed());
    let _ = infer::database_in_array(&seen[0], 16, &live);
    let _ = infer::waited_keys(&seen[0], &live);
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
    let _ = info.version();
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
    for machine in [Machine::X86_64, Machine::Arm64] {
        let function = Function { machine, address: 0x1000, code: input };
        let returns = function.returns_from(0x1000).unwrap_or_default();
        for choice in function.entry().into_iter().chain(returns) {
            assert!((0x1000..0x1000 + input.len() as u64).contains(&choice.address));
        }
    }
}
