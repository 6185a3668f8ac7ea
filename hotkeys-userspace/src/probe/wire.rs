//! Attaches the hooks that count the bytes on the server's sockets.

use anyhow::Result;
use aya::{
    Btf, Ebpf,
    programs::{FExit, RawTracePoint, fexit::FExitLink, raw_trace_point::RawTracePointLink},
};

use super::{decode::Machine, program};

const TRACEPOINTS: [(&str, &str); 2] =
    [("on_socket_receive", "sock_recv_length"), ("on_socket_send", "sock_send_length")];
const SYSTEM_CALLS: [(&str, &str); 1] = [("on_system_call", "sys_exit")];
const FUNCTIONS: [(&str, &str); 2] =
    [("on_socket_read", "sock_read_iter"), ("on_socket_write", "sock_write_iter")];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WireHook {
    Tracepoint,
    Fexit,
    SystemCalls,
    None,
}

impl std::fmt::Display for WireHook {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(["tracepoint", "fexit", "syscalls", "none"][*self as usize])
    }
}

/// Each variant holds its links while attached.
pub enum WireHooks {
    /// With the programs, and the tracepoint of each.
    Tracepoints(&'static [(&'static str, &'static str)], Vec<RawTracePointLink>),
    Functions(Vec<FExitLink>),
    Unavailable,
}

impl WireHooks {
    /// Loads the cheapest kind that attaches on this kernel, and leaves it detached.
    pub fn load(ebpf: &mut Ebpf, knows_sockets: bool) -> Self {
        let mut kinds =
            vec![Self::Tracepoints(&TRACEPOINTS, Vec::new()), Self::Functions(Vec::new())];
        if Machine::OWN == Machine::Arm64 && knows_sockets {
            kinds.push(Self::Tracepoints(&SYSTEM_CALLS, Vec::new()));
        }
        for mut hooks in kinds {
            let tried = hooks.load_programs(ebpf).and_then(|()| hooks.attach(ebpf));
            hooks.detach();
            match tried {
                Ok(()) => return hooks,
                Err(error) => log::debug!("{error:#}"),
            }
        }
        log::warn!("this kernel has no usable socket hook, so wire bytes are not counted");
        Self::Unavailable
    }

    fn load_programs(&self, ebpf: &mut Ebpf) -> Result<()> {
        if let Self::Tracepoints(programs, _) = self {
            for (name, _) in *programs {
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
            Self::Tracepoints(programs, _) if **programs == SYSTEM_CALLS => WireHook::SystemCalls,
            Self::Tracepoints(..) => WireHook::Tracepoint,
            Self::Functions(_) => WireHook::Fexit,
            Self::Unavailable => WireHook::None,
        }
    }

    pub fn attach(&mut self, ebpf: &mut Ebpf) -> Result<()> {
        match self {
            Self::Tracepoints(programs, links) => {
                for &(name, tracepoint) in &programs[links.len()..] {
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
            Self::Tracepoints(_, links) => links.clear(),
            Self::Functions(links) => links.clear(),
            Self::Unavailable => {}
        }
    }
}
