//! The kernel side of `hotkeys`. On the BPF target this crate is the probe program; on any other
//! it is only [`abi`], the types that the probe and the daemon share.

#![no_std]
#![cfg_attr(target_arch = "bpf", feature(core_intrinsics), expect(internal_features))]

pub mod abi;

#[cfg(target_arch = "bpf")]
mod probe;
