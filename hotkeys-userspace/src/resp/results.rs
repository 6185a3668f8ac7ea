//! The reply to `HOTKEYS GET`: the fields of Redis 8.6, in its order, and no others.

use std::time::UNIX_EPOCH;

use hotkeys_ebpf::abi::flag;

use super::reply::Reply;
use crate::{drain::Cost, rank::Metric, report::micros, session::Session};

pub fn get(session: &Session) -> Reply {
    let Session { options, tally, cpu, .. } = session;
    let totals = &tally.totals;
    let ratio = session.sample_ratio();
    let (has_cpu, has_net) = (options.metrics & flag::CPU != 0, options.metrics & flag::NET != 0);
    let has_slots = options.slots.is_some();
    let has_sample = has_slots && ratio > 1;
    // Clients multiply these by the ratio, however many commands were in fact probed.
    let [sampled_micros, sampled_bytes] =
        [micros(totals.selected_slots.cpu_ns), totals.selected_slots.bytes()]
            .map(|whole| whole / ratio.max(1));

    let time = |cost: &Cost| Reply::Integer(micros(cost.cpu_ns));
    let bytes = |cost: &Cost| Reply::Integer(cost.bytes());
    let millis = |duration: std::time::Duration| Reply::Integer(duration.as_millis() as u64);
    let ranking = |metric: Metric, value: &dyn Fn(&Cost) -> Reply| {
        let top = tally.keys.top(metric, options.count);
        Reply::Array(
            top.iter().flat_map(|key| [Reply::bulk(&key.name[..]), value(&key.cost)]).collect(),
        )
    };
    let range = |&(from, to): &(u16, u16)| {
        let ends = if from == to { vec![from] } else { vec![from, to] };
        Reply::Array(ends.into_iter().map(|slot| Reply::Integer(slot.into())).collect())
    };
    let started = session.started_at.duration_since(UNIX_EPOCH).unwrap_or_default();

    let fields = [
        (true, "tracking-active", Reply::Integer(session.is_active().into())),
        (true, "sample-ratio", Reply::Integer(ratio)),
        (true, "selected-slots", Reply::Array(session.slot_ranges.iter().map(range).collect())),
        (has_sample, "sampled-commands-selected-slots-us", Reply::Integer(sampled_micros)),
        (has_slots, "all-commands-selected-slots-us", time(&totals.selected_slots)),
        (true, "all-commands-all-slots-us", time(&totals.all_slots)),
        (has_sample, "net-bytes-sampled-commands-selected-slots", Reply::Integer(sampled_bytes)),
        (has_slots, "net-bytes-all-commands-selected-slots", bytes(&totals.selected_slots)),
        (true, "net-bytes-all-commands-all-slots", bytes(&totals.all_slots)),
        (true, "collection-start-time-unix-ms", millis(started)),
        (true, "collection-duration-ms", millis(session.duration())),
        (has_cpu, "total-cpu-time-user-ms", millis(cpu.user)),
        (has_cpu, "total-cpu-time-sys-ms", millis(cpu.system)),
        (has_net, "total-net-bytes", bytes(&totals.charged)),
        (has_cpu, "by-cpu-time-us", ranking(Metric::Cpu, &time)),
        (has_net, "by-net-bytes", ranking(Metric::Bytes, &bytes)),
    ];
    let present =
        fields.into_iter().filter_map(|(present, name, value)| present.then_some((name, value)));
    Reply::Array(vec![Reply::Map(present.collect())])
}
