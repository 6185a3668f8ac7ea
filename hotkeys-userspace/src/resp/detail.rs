//! `HOTKEYS DETAIL [KEYS|FAMILIES|PREFIXES|COMMANDS|CHANNELS|SCRIPTS|CLIENTS|CAUSES]
//! [BY CPU|NET|CALLS] [COUNT k]`

use hotkeys_ebpf::abi::flag;

use super::reply::Reply;
use crate::{
    engine::Engine,
    rank::Metric,
    report::{Cause, Part, Ranking, Row, Source},
    session::options::within,
};

enum Topic {
    Ranking(Ranking),
    Causes,
}

struct Query {
    topic: Topic,
    by: Option<Metric>,
    count: Option<usize>,
}

fn parse(words: &[Vec<u8>]) -> Result<Query, String> {
    let mut query = Query { topic: Topic::Ranking(Ranking::Keys), by: None, count: None };
    let mut words = words.iter().map(|word| word.to_ascii_uppercase());
    while let Some(word) = words.next() {
        let mut value = || words.next().ok_or("syntax error");
        match word.as_slice() {
            b"CAUSES" => query.topic = Topic::Causes,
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
            name => {
                let is_named = |it: &Ranking| name.eq_ignore_ascii_case(it.name().as_bytes());
                query.topic =
                    Topic::Ranking(Ranking::ALL.into_iter().find(is_named).ok_or("syntax error")?);
            }
        }
    }
    if matches!(query.topic, Topic::Causes) && *query.by.get_or_insert(Metric::Cpu) != Metric::Cpu {
        return Err("CAUSES are ranked by CPU only".into());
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
    Reply::Array(match query.topic {
        Topic::Ranking(ranking) => {
            let rows = source.rows(ranking, by, query.count.unwrap_or(session.options.count));
            rows.iter().map(|row| describe(row, metrics)).collect()
        }
        // All of them by default, as they add up to the whole.
        Topic::Causes => source
            .causes()
            .iter()
            .take(query.count.unwrap_or(usize::MAX))
            .map(describe_cause)
            .collect(),
    })
}

fn rounded(share: f64) -> Reply {
    Reply::Double((share * 1e4).round() / 1e4)
}

fn describe_cause(cause: &Cause) -> Reply {
    Reply::Map(vec![
        ("kind", Reply::bulk(cause.kind.name())),
        ("name", Reply::bulk(&*cause.name)),
        ("cpu-time-us", Reply::Integer(cause.cpu_us)),
        ("cpu-time-share", rounded(cause.share)),
    ])
}

/// Every row has every field; those of a metric that the session does not track are nil.
fn describe(row: &Row, metrics: u32) -> Reply {
    use Metric::{Bytes, Calls, Cpu};
    let of = |metric, value| if is_tracked(metric, metrics) { value } else { Reply::Nil };
    let count = |metric, number| of(metric, Reply::Integer(number));
    let share = |metric| of(metric, rounded(row.share.get(metric)));
    let text = |text: &Option<String>| text.as_deref().map_or(Reply::Nil, Reply::bulk);
    let parts = |metric, parts: &[Part]| {
        let pair = |part: &Part| [Reply::bulk(&*part.name), Reply::Integer(part.get(metric))];
        of(metric, Reply::Array(Part::ranked(parts, metric).into_iter().flat_map(pair).collect()))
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
        ("databases", parts(Calls, &row.databases)),
        ("commands", parts(Calls, &row.commands)),
        ("clients", parts(Calls, &row.clients)),
        ("hosts", parts(Calls, &row.hosts)),
        ("patterns", parts(Calls, &row.patterns)),
        ("commands-by-cpu-time-us", parts(Cpu, &row.commands)),
        ("commands-by-net-bytes", parts(Bytes, &row.commands)),
        ("clients-by-cpu-time-us", parts(Cpu, &row.clients)),
        ("clients-by-net-bytes", parts(Bytes, &row.clients)),
        ("hosts-by-cpu-time-us", parts(Cpu, &row.hosts)),
        ("hosts-by-net-bytes", parts(Bytes, &row.hosts)),
        ("shared", Reply::Integer(row.shared.into())),
        ("incomplete", Reply::Integer(row.incomplete.into())),
        ("user", text(&row.user)),
        ("library", text(&row.library)),
    ])
}
