//! `HOTKEYS DETAIL [KEYS|FAMILIES] [BY CPU|NET|CALLS] [COUNT k]`

use hotkeys_ebpf::abi::flag;

use super::reply::Reply;
use crate::{
    engine::Engine,
    rank::Metric,
    report::{Part, Row, Source},
    session::options::within,
};

#[derive(Default)]
struct Query {
    families: bool,
    by: Option<Metric>,
    count: Option<usize>,
}

fn parse(words: &[Vec<u8>]) -> Result<Query, String> {
    let mut query = Query::default();
    let mut words = words.iter().map(|word| word.to_ascii_uppercase());
    while let Some(word) = words.next() {
        let mut value = || words.next().ok_or("syntax error");
        match word.as_slice() {
            b"KEYS" => query.families = false,
            b"FAMILIES" => query.families = true,
            b"COUNT" => {
                query.count =
                    Some(within(&value()?, 1..=64, "COUNT must be between 1 and 64")? as usize)
            }
            b"BY" => {
                query.by = Some(match value()?.as_slice() {
                    b"CPU" => Metric::Cpu,
                    b"NET" => Metric::Bytes,
                    b"CALLS" => Metric::Calls,
                    _ => return Err("BY must be CPU, NET or CALLS".into()),
                });
            }
            _ => return Err("syntax error".into()),
        }
    }
    Ok(query)
}

fn is_tracked(metric: Metric, metrics: u32) -> bool {
    match metric {
        Metric::Cpu => metrics & flag::CPU != 0,
        Metric::Bytes => metrics & flag::NET != 0,
        Metric::Calls => true,
    }
}

pub fn answer(engine: &mut Engine, words: &[Vec<u8>]) -> Reply {
    let query = match parse(words) {
        Ok(query) => query,
        Err(error) => return Reply::error(error),
    };
    let Some((session, table)) = engine.session() else { return Reply::Nil };
    let metrics = session.options.metrics;
    let by = query.by.unwrap_or(if is_tracked(Metric::Cpu, metrics) {
        Metric::Cpu
    } else {
        Metric::Bytes
    });
    if !is_tracked(by, metrics) {
        return Reply::error("the session does not track that metric; name it in START's METRICS");
    }
    let source = Source { tally: &session.tally, table, node: "", running: None };
    let ranking = if query.families { &session.tally.families } else { &session.tally.keys };
    let rows =
        ranking.top(by, query.count.unwrap_or(session.options.count)).into_iter().map(|entry| {
            if query.families { source.family_row(entry) } else { source.key_row(entry) }
        });
    Reply::Array(rows.map(|row| describe(&row, metrics)).collect())
}

/// Every row has every field; those of a metric that the session does not track are nil.
fn describe(row: &Row, metrics: u32) -> Reply {
    use Metric::{Bytes, Calls, Cpu};
    let of = |metric, value| if is_tracked(metric, metrics) { value } else { Reply::Nil };
    let count = |metric, number| of(metric, Reply::Integer(number));
    let share = |metric| of(metric, Reply::Double((row.share.get(metric) * 1e4).round() / 1e4));
    let parts = |parts: &[Part]| {
        let pairs =
            parts.iter().flat_map(|part| [Reply::bulk(&*part.name), Reply::Integer(part.calls)]);
        Reply::Array(pairs.collect())
    };
    Reply::Map(vec![
        ("name", Reply::Bulk(row.raw_name())),
        ("slot", row.slot.map_or(Reply::Nil, |slot| Reply::Integer(slot.into()))),
        ("calls", count(Calls, row.amounts.calls)),
        ("reads", count(Calls, row.reads)),
        ("writes", count(Calls, row.writes)),
        ("cpu-time-us", count(Cpu, row.amounts.cpu_us)),
        ("net-bytes", count(Bytes, row.amounts.bytes)),
        ("net-bytes-in", count(Bytes, row.bytes_in)),
        ("net-bytes-out", count(Bytes, row.bytes_out)),
        ("net-bytes-to-replicas", count(Bytes, row.bytes_to_replicas)),
        ("calls-share", share(Calls)),
        ("cpu-time-share", share(Cpu)),
        ("net-bytes-share", share(Bytes)),
        ("calls-error", count(Calls, row.error.calls)),
        ("cpu-time-error-us", count(Cpu, row.error.cpu_us)),
        ("net-bytes-error", count(Bytes, row.error.bytes)),
        ("databases", parts(&row.databases)),
        ("commands", parts(&row.commands)),
        ("clients", parts(&row.clients)),
        ("hosts", parts(&row.hosts)),
    ])
}
