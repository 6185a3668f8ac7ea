//! What a uretprobe reports after the probes have left.

use bytemuck::{Zeroable, bytes_of};
use hotkeys_ebpf::abi::{Note, Rule, topic};

use super::*;
use crate::{drain::Subject, server::commands::Command};

/// The charges for the records of one `command`, if the probes leave before the last.
fn charges(command: &str, earlier: &[Vec<u8>], last: &[u8]) -> Vec<Charge> {
    let mut table = CommandTable::default();
    let (rule, effect) = (Rule::zeroed(), Effect::Unknown);
    table.insert(Command { name: command.into(), rule, effect, incomplete: false });
    let mut context = Context {
        table: &table,
        replicas: 0,
        is_replica: false,
        windowed: true,
        database_number: &mut |_| 0,
    };
    let (mut ledger, mut charges) = (Ledger::default(), Vec::new());
    let mut post = |event: Event<'_>| {
        if let Event::Charge(charge) = event {
            charges.push(charge.clone());
        }
    };
    earlier.iter().for_each(|record| ledger.read(record, &mut context, &mut post));
    ledger.interrupt(&context, &mut post);
    ledger.read(last, &mut context, &mut post);
    charges
}

fn record(kind: u16) -> Vec<u8> {
    bytes_of(&Record { kind, command: 1, sequence: 7, cpu_ns: 1000, ..Record::zeroed() }).to_vec()
}

#[test]
fn a_plain_command_keeps_what_was_noted_of_it() {
    let (kind, topic) = (kind::NOTE, topic::TEXT);
    let note = Note { kind, topic, command: 1, sequence: 7, full_len: 4, ..Note::zeroed() };
    let found = charges("publish", &[[bytes_of(&note), b"room"].concat()], &record(kind::CALL));
    assert_eq!(found[0].subject, Subject::Channel(b"room"[..].into()));
}

#[test]
fn the_end_of_a_script_or_a_transaction_is_left_to_the_looks() {
    assert!(charges("eval", &[record(kind::OUTER)], &record(kind::CALL)).is_empty());
    assert_eq!(charges("exec", &[record(kind::QUEUED)], &record(kind::CALL)).len(), 1);
}
