//! Tells the daemon a client's name, user and library: once in each arming, and when they change.

use core::cell::Cell;

use crate::{
    abi::{CALLER_PLACES, Config, Record, topic},
    probe::{arguments, maps::STATE, memory::read, output::note},
};

pub struct State {
    /// The client's id, and a digest of the arming and of the pointers to its names.
    told: [Cell<[u64; 2]>; CALLER_PLACES],
}

#[inline(always)]
fn field(offset: u32) -> u64 {
    if offset == 0 { 0 } else { STATE.client.get(offset) }
}

/// For the client in [`STATE`], whose arguments are out of reach afterwards.
///
/// A new name is allocated before the old one is freed, so its address differs. Only while the probes
/// are out can an address come back unseen.
#[inline(always)]
pub fn tell(Config { contents, .. }: &Config, record: &Record) {
    let mix = |digest: u64, offset| (digest ^ field(offset)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let arming = u64::from(STATE.calls.arming.get()).rotate_right(16);
    let digest = mix(mix(mix(arming, contents.name), contents.user), contents.library);
    let told = &STATE.calls.callers.told[record.client as usize % CALLER_PLACES];
    let [client, known] = told.get();
    if client != record.client || known != digest {
        note::begin(record);
        if send_caller(field(contents.name), field(contents.user), field(contents.library)) != 0 {
            told.set([record.client, digest]);
        }
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn send_caller(name: u64, user: u64, library: u64) -> u32 {
    note::push_string(text_of(name));
    // A user begins with its name.
    note::push_string(if user == 0 { 0 } else { read(user).unwrap_or(0) });
    note::push_string(text_of(library));
    note::send(topic::CALLER).into()
}

#[inline(always)]
fn text_of(object: u64) -> u64 {
    if object == 0 {
        return 0;
    }
    arguments::begin_made_up();
    arguments::push_made_up(object);
    arguments::get(1).filter(|found| !found.is_integer).map_or(0, |found| found.text)
}
