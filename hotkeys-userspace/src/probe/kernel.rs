//! What this kernel allows, and where it keeps a socket's address.

use anyhow::{Result, bail};
use bytemuck::Zeroable;
use hotkeys_ebpf::abi::KernelLayout;
use procfs::KernelVersion;
use rustix::thread::{CapabilitySet, capabilities};

use super::{btf::Btf, decode::Machine};

pub fn release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
}

pub fn check_privileges() -> Result<()> {
    let held = capabilities(None)?.effective;
    let tracing = CapabilitySet::BPF | CapabilitySet::PERFMON;
    if !held.contains(CapabilitySet::SYS_ADMIN) && !held.contains(tracing) {
        bail!("loading probes needs root; run this with sudo, or with CAP_BPF and CAP_PERFMON");
    }
    Ok(())
}

/// Whether to see `call()` return through a uretprobe, on the kernel named `release`.
///
/// From 6.11 on a uretprobe is a system call, which is cheaper than a breakpoint, but at first
/// seccomp filters saw that call and killed the process (CVE-2025-21834). Older kernels gain
/// nothing from one, and some have the system call backported. On arm64 it is no system call, and
/// would come too late at the instruction that is probed: the return address is saved by then.
pub fn uretprobe_is_safe_and_fast(release: &str, has_seccomp: bool) -> bool {
    Machine::OWN == Machine::X86_64 && has_safe_uretprobe_call(release, has_seccomp)
}

fn has_safe_uretprobe_call(release: &str, has_seccomp: bool) -> bool {
    let Ok(version) = release.parse::<KernelVersion>() else { return false };
    match (version.major, version.minor, version.patch) {
        (..6, ..) | (6, ..11, _) => false,
        (6, 11, _) | (6, 12, ..14) | (6, 13, ..3) => !has_seccomp,
        _ => true,
    }
}

/// All zeros if the kernel has no BTF; clients then have no address.
pub fn socket_layout() -> KernelLayout {
    let read = |btf: &Btf<'_>| {
        let offset = |structure, field| btf.field_offset(structure, field);
        Some(KernelLayout {
            task_files: offset("task_struct", "files")?,
            files_table: offset("files_struct", "fdt")?,
            table_entries: offset("fdtable", "fd")?,
            file_socket: offset("file", "private_data")?,
            socket_sock: offset("socket", "sk")?,
            socket_file: offset("socket", "file")?,
            reserved: 0,
            sock_family: offset("sock_common", "skc_family")?,
            sock_port: offset("sock_common", "skc_dport")?,
            sock_ipv4: offset("sock_common", "skc_daddr")?,
            // Missing only if the kernel has no IPv6, and then never used.
            sock_ipv6: offset("sock_common", "skc_v6_daddr").unwrap_or(0),
            known: 1,
        })
    };
    let bytes = std::fs::read("/sys/kernel/btf/vmlinux").unwrap_or_default();
    Btf::parse(&bytes).as_ref().and_then(read).unwrap_or_else(KernelLayout::zeroed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_uretprobe_where_it_would_kill_a_confined_server() {
        let deadly =
            ["6.11.0-9-generic", "6.12.0-55.el10", "6.12.13", "6.13.2", "5.14.0-570.el9", "?"];
        for release in deadly {
            assert!(!has_safe_uretprobe_call(release, true), "{release}");
        }
        for release in ["6.12.14", "6.12.38+deb13-amd64", "6.13.3", "6.14.0", "7.0.1"] {
            assert!(has_safe_uretprobe_call(release, true), "{release}");
        }
        assert!(has_safe_uretprobe_call("6.11.0", false));
    }
}
