//! A host of a test's own, for `--all`, which must never find the machine's other servers.

use std::{
    fs::File,
    os::fd::AsFd,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use tempfile::TempDir;

use crate::{Build, Child, Daemon, Server, hotkeys, wait_until};

/// A pid namespace, and a mount namespace with its `/proc`. All that runs in it ends on drop.
pub struct Sandbox {
    init: Child,
    directory: TempDir,
}

impl Sandbox {
    pub fn start() -> Self {
        // Container runtimes keep state in these. The shell stays, to reap orphans.
        let script = "for folder in /run /dev/shm /var/log; do mount -t tmpfs none $folder || exit
            done; echo ready; sleep 3600; exit";
        let mut unshare = Command::new("unshare");
        unshare.args(["--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c", script]);
        let directory = tempfile::tempdir().unwrap();
        let mut init = Child::spawn(&mut unshare, &directory.path().join("init.log"));
        wait_until("the namespaces", || {
            assert!(init.is_running(), "unshare exited");
            init.log().contains("ready")
        });
        Self { init, directory }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// The processes that `work` starts are inside. It cannot start threads.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let pids = File::open(format!("/proc/{}/ns/pid_for_children", self.init.pid())).unwrap();
        thread::scope(|scope| {
            let inside = scope.spawn(|| {
                move_into_link_name_space(pids.as_fd(), Some(LinkNameSpaceType::ProcessID))
                    .unwrap();
                work()
            });
            inside.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// `program`, seeing the sandbox's `/proc` and no other. Start it within [`Self::enter`].
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--mount=/proc/{}/ns/mnt", self.init.pid())).arg(program.as_ref());
        command
    }

    pub fn hotkeys(&self, words: &str) -> Command {
        let plain = hotkeys(words);
        let mut command = self.command(plain.get_program());
        plain.get_envs().for_each(|(variable, _)| _ = command.env_remove(variable));
        command.args(plain.get_args());
        command
    }

    pub fn server(&self, build: Build, options: &str) -> Server {
        self.enter(|| Server::start(build, options))
    }

    /// `hotkeys serve --all`
    pub fn daemon(&self, flags: &str) -> Daemon {
        let mut serve = self.hotkeys(&format!("serve --all --listen 127.0.0.1:0 {flags}"));
        self.enter(|| Daemon::listening(&mut serve))
    }
}
