//! The integration tests: real probes in the kernel, against real servers. They need root, and what
//! `cargo xtask test` installs. Expected values come from the client's count of bytes, from
//! `INFO commandstats` and from the `HOTKEYS` of Redis 8.6, never from the product.

mod access;
mod accounting;
mod activities;
mod builds;
mod clients;
mod cluster;
mod commands;
mod contents;
mod deployments;
mod detail;
mod harmless;
mod hosts;
mod incidents;
mod layouts;
mod limits;
mod metrics;
mod native;
mod packages;
mod properties;
mod rankings;
mod report;
mod sampling;
mod sessions;
mod startup;
mod support;
mod survival;
mod top;
