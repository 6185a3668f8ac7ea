//! `HOTKEYS` for any unmodified, running Redis or Valkey server.
//!
//! The modules are in the order in which the data flows:
//!
//! ```text
//! server -> layout -> probe -> drain -> sampling -> rank -> session -> report
//!                                                             -> resp | terminal | metrics
//! ```
//!
//! [`engine`] runs that chain for one server, and [`host`] an engine for each server.
//! This library exists for the binary, its tests and its fuzz targets;
//! it is no public interface.

pub mod server;

pub mod layout;

pub mod probe;

pub mod drain;

pub mod activity;

pub mod sampling;

pub mod lookout;

pub mod rank;

pub mod session;

pub mod report;

pub mod metrics;
pub mod resp;
pub mod terminal;

pub mod allocator;
pub mod cli;
pub mod engine;
pub mod host;
pub mod listen;
pub mod secret;
pub mod text;
