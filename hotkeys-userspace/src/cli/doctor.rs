//! `hotkeys doctor`: the steps of attaching, one at a time, each with its finding or its cure.

use std::{process::ExitCode, sync::Arc};

use anyhow::Result;

use super::target;
use crate::{
    engine::{Settings, attachment::Connection},
    probe::{self, Image, Mechanisms, Probes, WireHook, binary::Binary, kernel},
    server::{commands::CommandTable, find},
};

pub fn run(args: &target::Args) -> Result<ExitCode> {
    Ok(examine(&args.settings()?).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}

fn say(verdict: &str, subject: &str, finding: impl std::fmt::Display) {
    println!("{verdict:<5} {subject:<19} {finding}");
}

/// Prints the outcome of one step. Later steps need its result, so a failure ends the examination.
fn check<T>(subject: &str, outcome: Result<T>, finding: impl FnOnce(&T) -> String) -> Option<T> {
    match &outcome {
        Ok(result) => say("ok", subject, finding(result)),
        Err(error) => say("FAIL", subject, format_args!("{error:#}")),
    }
    outcome.ok()
}

fn examine(settings: &Settings) -> Option<()> {
    check("privileges", kernel::check_privileges(), |()| "may load probes".into())?;
    check("kernel", probe::load_program(settings.avoid).map(drop), |()| {
        format!("Linux {} accepts the BPF program", kernel::release())
    })?;
    let process = check("server", find::select(settings.selector), |process| {
        format!("pid {}", process.pid())
    })?;
    let process = Arc::new(process);
    let image = check("probe site", Image::of(&process), |image| {
        let Binary { call, entries, .. } = &image.binary;
        format!(
            "call() at file offset {:#x}, and {} other functions",
            call.file_offset,
            entries.len()
        )
    })?;
    if !image.binary.call.emulated {
        say(
            "warn",
            "probe site",
            "the kernel must single-step it, which is slow; use --max-overhead",
        );
    }
    image.binary.blind_spots.iter().for_each(|blind_spot| say("warn", "probe site", blind_spot));

    let mut table = CommandTable::default();
    let mut connection = check(
        "control connection",
        Connection::open(&process, settings, &mut table),
        |connection| {
            format!("{} on {}", connection.description.product, connection.description.address)
        },
    )?;
    let probes =
        check("probes", Probes::load(process.clone(), &image, settings.avoid), |probes| {
            let Mechanisms { uretprobe, wire_hook, .. } = probes.mechanisms;
            format!(
                "exit by {}, sockets by {wire_hook}",
                if uretprobe { "uretprobe" } else { "return sites" }
            )
        })?;
    warn_of_fallbacks(probes.mechanisms);
    let attachment = check("layout", connection.calibrate(probes, &image, &table), |attachment| {
        let layout = &attachment.calibration.layout;
        let reply = if layout.reply_counter == 0 {
            ("bufpos", layout.reply_fill)
        } else {
            ("reply counter", layout.reply_counter)
        };
        format!(
            "argc at {}, argv at {}, cmd at {}, {} at {}",
            layout.argc, layout.argv, layout.command, reply.0, reply.1
        )
    })?;

    for missing in attachment.calibration.contents.missing() {
        say(
            "warn",
            "layout",
            format_args!("reports will lack {missing}, unreadable in this build"),
        );
    }
    // The layout would have been refused otherwise.
    say("ok", "self-test", "the keys, bytes and times of test commands were measured right");
    if !image.is_unpatched(&process) {
        say("warn", "self-test", "another tracer is probing call(); its cost adds to ours");
    }
    let cost = attachment.calibration.call_cost.as_secs_f64();
    say(
        "ok",
        "cost",
        format_args!(
            "{:.1} us per probed command; {:.0} commands a second take 5% of a core",
            cost * 1e6,
            0.05 / cost
        ),
    );
    Some(())
}

fn warn_of_fallbacks(mechanisms: Mechanisms) {
    let fallbacks = [
        (
            !mechanisms.fast_arming,
            "sampling has long windows; mount tracefs on /sys/kernel/tracing",
        ),
        (
            mechanisms.wire_hook == WireHook::None,
            "wire bytes are not counted; use Linux 6.3, or one with BTF",
        ),
        (!mechanisms.client_addresses, "client addresses are unknown; use a kernel with BTF"),
    ];
    for (_, cure) in fallbacks.iter().filter(|(applies, _)| *applies) {
        say("warn", "probes", cure);
    }
}
