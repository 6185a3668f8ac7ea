//! Loads the probe for one server, and arms it.

pub mod binary;
mod breakpoints;
pub mod btf;
pub mod decode;
mod decoy;
mod image;
mod inflow;
pub mod kernel;
mod maps;
mod peers;
mod sys;
mod tracefs;
mod wire;

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use aya::{
    Ebpf, EbpfLoader,
    programs::{Program, ProgramError, UProbe},
};
use bytemuck::Zeroable;
use hotkeys_ebpf::abi::{Arming, Config, Counters, RING_BYTES};
use procfs::KernelVersion;
use rustix::process::{Resource, Rlimit, setrlimit};

use self::{breakpoints::Breakpoints, inflow::Inflow, maps::Maps, wire::WireHooks};
pub use self::{image::Image, peers::PeerFinder, sys::request_punctual_wakeups, wire::WireHook};
use crate::server::{commands::CommandTable, process::Process, slots};

/// Built from `hotkeys-ebpf` by `cargo xtask build-ebpf`.
static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/hotkeys.o");

/// Mechanisms that the operator has ruled out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Avoid {
    pub uretprobe: bool,
    pub tracefs: bool,
    /// Use an eighth of the ring, as one daemon for many servers must.
    pub large_ring: bool,
}

/// The mechanisms in use.
#[derive(Clone, Copy, Debug)]
pub struct Mechanisms {
    pub fast_arming: bool,
    pub uretprobe: bool,
    pub wire_hook: WireHook,
    pub client_addresses: bool,
    /// The socket hooks can tell whose a large transfer is.
    pub transfers: bool,
}

pub struct Probes {
    breakpoints: Breakpoints,
    wire: WireHooks,
    maps: Maps,
    ebpf: Ebpf,
    process: Arc<Process>,
    config: Config,
    arming: Arming,
    peers: Arc<PeerFinder>,
    inflow: Inflow,
    /// How many of the probes, from the first, only see waiting clients.
    waiting_probes: usize,
    pub mechanisms: Mechanisms,
}

impl Probes {
    /// Prepares everything, without touching the server.
    pub fn load(process: Arc<Process>, image: &Image, avoid: Avoid) -> Result<Self> {
        let uretprobe = !avoid.uretprobe
            && kernel::uretprobe_is_safe_and_fast(&kernel::release(), process.has_seccomp());
        let plan = image::plan(&image.binary, uretprobe)?;
        let binary = &image.binary;
        let sees_commands = |offset| {
            binary
                .returns
                .iter()
                .flatten()
                .chain([&binary.call])
                .any(|site| site.file_offset == offset)
        };
        let waiting_probes =
            plan.iter().take_while(|probe| !sees_commands(probe.file_offset)).count();
        let mut ebpf = load_program(avoid)?;
        let socket_layout = kernel::socket_layout();
        let wire = WireHooks::load(&mut ebpf, socket_layout.known != 0);

        let fast = if avoid.tracefs {
            Err(anyhow!("--no-tracefs is set"))
        } else {
            Breakpoints::fast(&mut ebpf, &image.file, &plan, &process)
        };
        let breakpoints = fast.or_else(|error| {
            log::warn!("fast arming is unavailable ({error:#}); sampling will use long windows");
            Breakpoints::slow(&mut ebpf, image.file.try_clone()?, plan, process.pid())
        })?;

        let config = Config {
            server: image::describe(&process, image)?,
            kernel: socket_layout,
            crc_table: std::array::from_fn(|byte| slots::crc(&[byte as u8])),
            ..Config::zeroed()
        };
        let mechanisms = Mechanisms {
            fast_arming: breakpoints.is_fast(),
            uretprobe,
            wire_hook: wire.kind(),
            transfers: match wire.kind() {
                WireHook::None => false,
                WireHook::SystemCalls => true,
                WireHook::Tracepoint | WireHook::Fexit => is_at_least(5, 15),
            },
            client_addresses: config.kernel.known != 0,
        };
        let peers = Arc::new(PeerFinder::load(&mut ebpf)?);
        let inflow = Inflow::load(&mut ebpf)?;
        let maps = Maps::take(&mut ebpf)?;
        Ok(Self {
            breakpoints,
            wire,
            maps,
            ebpf,
            process,
            config,
            arming: 0,
            peers,
            inflow,
            waiting_probes,
            mechanisms,
        })
    }

    pub fn configure(&mut self, change: impl FnOnce(&mut Config)) -> Result<()> {
        change(&mut self.config);
        self.maps.set_config(&self.config)
    }

    pub fn install(&mut self, table: &CommandTable) -> Result<()> {
        for (id, command) in table.iter() {
            self.maps.set_command(id, command)?;
        }
        self.configure(|config| config.options.table_version += 1)
    }

    /// Puts the breakpoints in. Every command that begins from then on is measured.
    pub fn arm(&mut self) -> Result<()> {
        self.arm_from(0)
    }

    /// The same in half the time, without the probes that see waiting clients being answered.
    pub fn arm_for_commands(&mut self) -> Result<()> {
        self.arm_from(self.waiting_probes)
    }

    fn arm_from(&mut self, first: usize) -> Result<()> {
        if !self.breakpoints.is_armed() {
            self.arming = self.arming.wrapping_add(1);
            self.maps.set_arming(self.arming)?;
        }
        // The kernel takes a bare pid. If its owner is alive on both sides of that, it was ours.
        ensure!(self.process.is_alive(), "the server has exited");
        let armed = self.breakpoints.arm(&mut self.ebpf, first);
        if !self.process.is_alive() {
            self.disarm();
            anyhow::bail!("the server has exited");
        }
        armed.map_err(|error| {
            self.disarm();
            anyhow!(
                "cannot attach the uprobes ({}); it takes a kernel with CONFIG_UPROBE_EVENTS, and \
                 CAP_SYS_ADMIN if tracefs is not mounted or kernel.perf_event_paranoid is above 2",
                error.root_cause()
            )
        })
    }

    /// Takes the breakpoints out. A command that has begun is not seen to end.
    pub fn disarm(&mut self) {
        self.breakpoints.disarm(&mut self.ebpf);
    }

    pub fn is_armed(&self) -> bool {
        self.breakpoints.is_armed()
    }

    pub fn peer_finder(&self) -> Arc<PeerFinder> {
        self.peers.clone()
    }

    /// See [`Inflow::take`].
    pub fn take_inflow(&mut self) -> Vec<Option<u64>> {
        self.inflow.take()
    }

    pub fn watch_sockets(&mut self) -> Result<()> {
        self.wire.attach(&mut self.ebpf).context("cannot attach the socket hooks")
    }

    pub fn unwatch_sockets(&mut self) {
        self.wire.detach();
    }

    pub fn counters(&self) -> Result<Counters> {
        self.maps.counters()
    }

    pub fn drain(&mut self, take: impl FnMut(&[u8])) {
        self.maps.drain(take);
    }
}

impl Drop for Probes {
    fn drop(&mut self) {
        self.disarm();
    }
}

/// Creates the maps, and gets the uprobe program past the verifier.
pub fn load_program(avoid: Avoid) -> Result<Ebpf> {
    // Before 5.11 maps count against this limit. If it cannot be lifted, loading will say so.
    let _ = setrlimit(Resource::Memlock, Rlimit { current: None, maximum: None });
    let has_task_registers = u8::from(is_at_least(5, 15));
    let load = || -> Result<Ebpf> {
        let ring_bytes = if avoid.large_ring { RING_BYTES / 8 } else { RING_BYTES };
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .override_global("HAS_TASK_REGISTERS", &has_task_registers, true)
            .map_max_entries("RECORDS", ring_bytes)
            .load(OBJECT)?;
        program::<UProbe>(&mut ebpf, "on_trap")?.load()?;
        Ok(ebpf)
    };
    load().map_err(|error| {
        log::debug!("{error:#}");
        anyhow!(
            "the kernel refused the BPF program ({}); it needs Linux 5.10 or later with BPF and \
             uprobes, and in a container the right to call bpf()",
            error.root_cause()
        )
    })
}

/// False if the release cannot be read.
fn is_at_least(major: u8, minor: u8) -> bool {
    let version = kernel::release().parse::<KernelVersion>();
    version.is_ok_and(|version| (version.major, version.minor) >= (major, minor))
}

fn program<'a, P>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut P>
where
    &'a mut P: TryFrom<&'a mut Program, Error = ProgramError>,
{
    Ok(ebpf.program_mut(name).with_context(|| format!("the probe has no {name}"))?.try_into()?)
}
