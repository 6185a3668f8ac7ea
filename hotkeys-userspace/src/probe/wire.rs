//! Attaches the hooks that count the bytes on the server's sockets.

use anyhow::Result;
use aya::{
    Btf, Ebpf,
    programs::{FExit, RawTracePoint, fexit::FExitLink, raw_trace_point::RawTracePointLink},
};

use super::program;

const TRACEPOINTS: [(&str, &str); 2] =
    [("on_socket_receive", "sock_recv_length"), ("on_socket_send", "sock_send_length")];
const FUNCTIONS: [(&str, &str); 2] =
    [("on_socket_read", "sock_read_iter"), ("on_socket_write", "sock_write_iter")];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WireHook {
    Tracepoint,
    Fexit,
    None,
}

impl std::fmt::Display for WireHook {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(["tracepoint", "fexit", "none"][*self as usize])
    }
}

/// Each variant holds its links while attached.
pub enum WireHooks {
    Tracepoints(Vec<RawTracePointLink>),
    Functions(Vec<FExitLink>),
    Unavailable,
}

impl WireHooks {
    /// Loads the cheapest kind that attaches on this kernel, and leaves it detached.
    pub fn load(ebpf: &mut Ebpf) -> Self {
        let tried = |ebpf: &mut Ebpf, mut hooks: Self| -> Result<Self> {
            hooks.load_programs(ebpf)?;
            hooks.attach(ebpf)?;
            hooks.detach();
            Ok(hooks)
        };
        tried(ebpf, Self::Tracepoints(Vec::new()))
            .or_else(|error| {
                log::debug!("{error:#}");
                tried(ebpf, Self::Functions(Vec::new()))
            })
            .unwrap_or_else(|error| {
                log::debug!("{error:#}");
                log::warn!("this kernel has no usable socket hook, so wire bytes are not counted");
                Self::Unavailable
            })
    }

    fn load_programs(&self, ebpf: &mut Ebpf) -> Result<()> {
        if let Self::Tracepoints(_) = self {
            for (name, _) in TRACEPOINTS {
                program::<RawTracePoint>(ebpf, name)?.load()?;
            }
            return Ok(());
        }
        let btf = Btf::from_sys_fs()?;
        for (name, function) in FUNCTIONS {
            program::<FExit>(ebpf, name)?.load(function, &btf)?;
        }
        Ok(())
    }

    pub fn kind(&self) -> WireHook {
        match self {
            Self::Tracepoints(_) => WireHook::Tracepoint,
            Self::Functions(_) => WireHook::Fexit,
            Self::Unavailable => WireHook::None,
        }
    }

    pub fn attach(&mut self, ebpf: &mut Ebpf) -> Result<()> {
        match self {
            Self::Tracepoints(links) => {
                for &(name, tracepoint) in &TRACEPOINTS[links.len()..] {
                    let program = program::<RawTracePoint>(ebpf, name)?;
                    let link = program.attach(tracepoint)?;
                    links.push(program.take_link(link)?);
                }
            }
            Self::Functions(links) => {
                for &(name, function) in &FUNCTIONS[links.len()..] {
                    let program = program::<FExit>(ebpf, name)?;
                    let link = program.attach().or_else(|_| {
                        // Before Linux 5.13 such a program attaches only once.
                        program.unload()?;
                        program.load(function, &Btf::from_sys_fs()?)?;
                        anyhow::Ok(program.attach()?)
                    })?;
                    links.push(program.take_link(link)?);
                }
            }
            Self::Unavailable => {}
        }
        Ok(())
    }

    pub fn detach(&mut self) {
        match self {
            Self::Tracepoints(links) => links.clear(),
            Self::Functions(links) => links.clear(),
            Self::Unavailable => {}
        }
    }
}
