//! What the probe sends.

use std::sync::Arc;

use hotkeys::{
    drain::{
        Event,
        ledger::{Context, Ledger},
        transfer::Transfers,
    },
    rank::{
        Metric,
        tally::{Scope, Tally},
    },
    server::commands::CommandTable,
};
use hotkeys_ebpf::abi::{Record, Transfer, flag};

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
                (record.kind % 14, record.command % 2, record.sequence % 2);
            (record.key_count, record.client) = (record.key_count % 4, record.client % 2);
            (record.request_bytes, record.reply_bytes) =
                (record.request_bytes % 100, record.reply_bytes % 8);
            (record.stream_before, record.stream_after) =
                (record.stream_before % 200, record.stream_after % 200);
        }
        let bytes = [bytemuck::bytes_of(&record), names].concat();
        ledger.read(&bytes, &mut context, &mut |event| {
            if let Event::Charge(charge) = event {
                tally.post(charge);
            }
        });
        Transfers::default().read(
            input.get(..size_of::<Transfer>()).unwrap_or(input),
            &table,
            1,
            |_, _| {},
        );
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
