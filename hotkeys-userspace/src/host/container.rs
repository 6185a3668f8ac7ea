//! The container or pod that a process is in. Its cgroup gives the id, and the files that the
//! runtime keeps on the host give the name, so no runtime's socket is needed.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use procfs::process::Process;
use serde_json::Value;

use crate::text;

const ID_DIGITS: usize = 64;
/// As runtimes print ids.
const SHORT_ID_DIGITS: usize = 12;
const MAX_FILE: u64 = 16 << 20;

/// `None` for a process of the host, even if the host is itself somebody's container.
pub fn of(process: &Process) -> Option<String> {
    let hosts = || Process::new(1).ok().as_ref().and_then(around);
    around(process).filter(|name| Some(name) != hosts().as_ref())
}

fn around(process: &Process) -> Option<String> {
    let cgroups = process.cgroups().into_iter().flatten().map(|group| group.pathname);
    // The first process's root is the host's, even if we are in a container ourselves.
    let root = Some(Path::new("/proc/1/root")).filter(|root| root.exists());
    let name = name(&cgroups.collect::<Vec<_>>(), storage(process), root.unwrap_or("/".as_ref()));
    name.map(|name| text::escape(name.as_bytes()))
}

fn name(cgroups: &[String], storage: Option<PathBuf>, root: &Path) -> Option<String> {
    // The innermost first, as containers can nest.
    let groups = || cgroups.iter().flat_map(|path| path.rsplit('/'));
    let pod = groups().find_map(pod_uid);
    if let Some(name) = pod.as_ref().and_then(|uid| pod_name(uid, root)) {
        return Some(name);
    }
    let Some(id) = groups().find_map(container_id) else { return groups().find_map(machine_name) };
    let usual = ["var/lib/docker", "var/lib/containers/storage"].map(PathBuf::from);
    let mut folders = storage.into_iter().chain(usual).map(|folder| root.join(folder));
    let recorded = folders.find_map(|at| docker_name(id, &at).or_else(|| podman_name(id, &at)));
    Some(recorded.unwrap_or_else(|| id[..SHORT_ID_DIGITS].into()))
}

/// From `docker-ID.scope`, `libpod-ID`, `cri-containerd-ID.scope` or a bare id.
fn container_id(group: &str) -> Option<&str> {
    let is_id =
        |word: &&str| word.len() == ID_DIGITS && word.bytes().all(|b| b.is_ascii_hexdigit());
    group.split(['-', '.', ':']).find(is_id)
}

/// From `podUID`, or systemd's `kubepods-burstable-podUID.slice`, which has `_` for `-`.
fn pod_uid(group: &str) -> Option<String> {
    let uid = group.rsplit_once("pod")?.1.split('.').next()?.replace('_', "-");
    let is_uid =
        matches!(uid.len(), 32 | 36) && uid.chars().all(|c| c == '-' || c.is_ascii_hexdigit());
    is_uid.then_some(uid)
}

/// LXC and systemd-nspawn put the name itself in the cgroup's.
fn machine_name(group: &str) -> Option<String> {
    let between = |prefix, suffix| group.strip_prefix(prefix)?.strip_suffix(suffix);
    let name = between("lxc.payload.", "")
        .or_else(|| between("machine-", ".scope"))
        .or_else(|| between("systemd-nspawn@", ".service"))?;
    Some(name.replace(r"\x2d", "-"))
}

/// The kubelet keeps each pod's logs in a folder called `NAMESPACE_NAME_UID`.
fn pod_name(uid: &str, root: &Path) -> Option<String> {
    fs::read_dir(root.join("var/log/pods")).ok()?.find_map(|folder| {
        let folder = folder.ok()?.file_name().into_string().ok()?;
        Some(folder.strip_suffix(uid)?.strip_suffix('_')?.replacen('_', "/", 1))
    })
}

/// The runtime's folder, without its first slash. The container's top layer is `DRIVER/LAYER/diff`
/// in it, which finds rootless runtimes and those that have been moved.
fn storage(process: &Process) -> Option<PathBuf> {
    let root = process.mountinfo().ok()?.into_iter().find(|at| at.mount_point == Path::new("/"))?;
    let layer = PathBuf::from(root.super_options.get("upperdir")?.as_ref()?);
    Some(layer.ancestors().nth(3)?.strip_prefix("/").ok()?.into())
}

fn docker_name(id: &str, storage: &Path) -> Option<String> {
    let config = read_json(&storage.join("containers").join(id).join("config.v2.json"))?;
    Some(config["Name"].as_str()?.trim_start_matches('/').into())
}

fn podman_name(id: &str, storage: &Path) -> Option<String> {
    // Those started with `--rm` may be in the second.
    ["containers.json", "volatile-containers.json"].into_iter().find_map(|file| {
        let all = read_json(&storage.join("overlay-containers").join(file))?;
        let container = all.as_array()?.iter().find(|container| container["id"] == id)?;
        Some(container["names"][0].as_str()?.into())
    })
}

/// A rootless runtime's files are its user's, and may be anything.
fn read_json(path: &Path) -> Option<Value> {
    fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok()?;
    let mut bytes = Vec::new();
    file.take(MAX_FILE).read_to_end(&mut bytes).ok()?;
    serde_json::from_slice(&bytes).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_runtimes_cgroup_leads_to_its_name() {
        const UID: &str = "0f1e2d3c-4b5a-6978-8796-a5b4c3d2e1f0";
        let (id, other) = ("ab".repeat(32), "cd".repeat(32));
        let root = tempfile::tempdir().unwrap();
        let docker = root.path().join("var/lib/docker/containers").join(&id);
        fs::create_dir_all(&docker).unwrap();
        fs::write(docker.join("config.v2.json"), r#"{"Name":"/sessions"}"#).unwrap();
        fs::create_dir_all(root.path().join(format!("var/log/pods/shop_cache-0_{UID}"))).unwrap();

        let slice = format!("kubepods-burstable-pod{}.slice", UID.replace('-', "_"));
        for (cgroup, expected) in [
            (format!("/system.slice/docker-{id}.scope"), Some("sessions")),
            (format!("/../../docker/{id}"), Some("sessions")),
            (format!("/docker/{id}/docker/{other}"), Some("cdcdcdcdcdcd")),
            (format!("/kubepods/besteffort/pod{UID}/{other}"), Some("shop/cache-0")),
            (format!("/kubepods.slice/{slice}/cri-containerd-{other}.scope"), Some("shop/cache-0")),
            ("/lxc.payload.db/system.slice/redis-server.service".into(), Some("db")),
            (r"/machine.slice/machine-my\x2ddb.scope/payload".into(), Some("my-db")),
            ("/system.slice/redis-server.service".into(), None),
        ] {
            let cgroups = ["/".into(), cgroup];
            assert_eq!(name(&cgroups, None, root.path()).as_deref(), expected, "{cgroups:?}");
        }
    }
}
