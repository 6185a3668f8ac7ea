//! Real podman, with a storage of its own, inside a sandbox.

use std::{fs, path::Path, process::Command};

use crate::{Build, Child, Sandbox, output_of, wait_until};

/// Machines without systemd, and those that limit resources, need these.
const SETTINGS: &str = r#"
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
log_driver = "k8s-file"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
"#;

pub struct Podman {
    pub sandbox: Sandbox,
}

impl Podman {
    pub fn start() -> Self {
        let sandbox = Sandbox::start();
        fs::write(sandbox.path("containers.conf"), SETTINGS).unwrap();
        // Overlays cannot stack on every file system. The mount ends with the sandbox.
        let script = r#"mkdir "$0" && mount -t tmpfs none "$0""#;
        let mut mount = sandbox.command("sh");
        sandbox.enter(|| output_of(mount.args(["-c", script]).arg(sandbox.path("storage"))));
        Self { sandbox }
    }

    pub fn command(&self, words: &str) -> Command {
        let mut podman = self.sandbox.command("podman");
        podman.env("CONTAINERS_CONF", self.sandbox.path("containers.conf"));
        podman.args(["--storage-driver", "overlay", "--root"]).arg(self.sandbox.path("storage"));
        podman.args(words.split_whitespace());
        podman
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> String {
        self.sandbox.enter(|| output_of(&mut self.command(words)))
    }

    /// Runs a container in the foreground, until its output holds `text`.
    pub fn run_until(&self, name: &str, words: &str, text: &str) -> Child {
        let mut run = self.command(&format!("run --name {name} --network none {words}"));
        let log = self.sandbox.path(&format!("{name}.log"));
        let mut child = self.sandbox.enter(|| Child::spawn(&mut run, &log));
        wait_until(text, || {
            assert!(child.is_running(), "the container exited");
            child.log().contains(text)
        });
        child
    }

    /// Makes the image `localhost/redis`, of Debian's server and client and their libraries.
    pub fn import_redis(&self) {
        let script = r#"cd "$0" && mkdir -p tree/usr/bin && cp "$1" /usr/bin/redis-cli tree/usr/bin &&
            cp --parents $(ldd tree/usr/bin/* | grep -o '/lib[^ ]*' | sort -u) tree &&
            tar -C tree -cf redis.tar ."#;
        let folder = self.sandbox.path("");
        output_of(Command::new("sh").args(["-c", script]).args([&folder, &Build::DEBIAN.binary()]));
        self.run(&format!("import {} localhost/redis", folder.join("redis.tar").display()));
    }

    /// For later containers. Podman 4.3 needs this to honour a pod's `hostPID`.
    pub fn share_pids(&self) {
        let settings = SETTINGS.replace("[containers]", "[containers]\npidns = \"host\"");
        fs::write(self.sandbox.path("containers.conf"), settings).unwrap();
    }

    pub fn load(&self, archive: &Path) {
        self.run(&format!("load --input {}", archive.display()));
    }

    /// Runs a program of this machine in a container's network.
    pub fn in_network_of(&self, container: &str, words: &str) -> String {
        let pid = self.run(&format!("inspect --format {{{{.State.Pid}}}} {container}"));
        let mut nsenter = self.sandbox.command("nsenter");
        nsenter.args(["--net", "--target", pid.trim()]).args(words.split_whitespace());
        self.sandbox.enter(|| output_of(&mut nsenter))
    }
}

impl Drop for Podman {
    /// The sandbox would end the processes, but leave their cgroups.
    fn drop(&mut self) {
        for words in ["pod rm --all --force --time 5", "rm --all --force --time 1"] {
            drop(self.sandbox.enter(|| self.command(words).output()));
        }
    }
}
