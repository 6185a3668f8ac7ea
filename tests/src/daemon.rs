//! The product, run as its users run it.

use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::{Build, Child, Client, Results, Server, hotkeys_binary, wait_for, wait_until};

/// The binary with the given words as its arguments.
pub fn hotkeys(words: &str) -> Command {
    let mut command = Command::new(hotkeys_binary());
    command.args(words.split_whitespace());
    for variable in [
        "HOTKEYS_PASSWORD",
        "HOTKEYS_SERVER_PASSWORD",
        "HOTKEYS_SERVER_USER",
        "HOTKEYS_LOG",
        "REDISCLI_AUTH",
        "VALKEYCLI_AUTH",
    ] {
        command.env_remove(variable);
    }
    command
}

pub struct Daemon {
    pub child: Child,
    /// Where it says that it listens.
    pub address: String,
    _directory: TempDir,
}

impl Daemon {
    pub fn command(pid: u32, flags: &str) -> Command {
        hotkeys(&format!("serve --listen 127.0.0.1:0 --pid {pid} {flags}"))
    }

    pub fn start(server: &Server, flags: &str) -> Self {
        Self::attached(&mut Self::command(server.child.pid(), flags))
    }

    /// Returns once it observes its server.
    pub fn attached(command: &mut Command) -> Self {
        let mut daemon = Self::listening(command);
        daemon.await_log("observing ");
        daemon
    }

    pub fn listening(command: &mut Command) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let child = Child::spawn(command, &directory.path().join("daemon.log"));
        let mut daemon = Self { child, address: String::new(), _directory: directory };
        daemon.address = daemon.await_log("serving HOTKEYS on ");
        daemon
    }

    /// The rest of the first line that holds `text`.
    pub fn await_log(&mut self, text: &str) -> String {
        wait_for(text, || {
            assert!(self.child.is_running(), "the daemon exited");
            Some(self.child.log().split_once(text)?.1.split_once('\n')?.0.to_owned())
        })
    }

    pub fn port(&self) -> u16 {
        self.address.rsplit(':').next().unwrap().parse().unwrap()
    }

    pub fn client(&self) -> Client {
        Client::tcp(self.port()).unwrap()
    }

    /// Waits until the server of this name is attached, under `--all`, and chooses it.
    pub fn client_for(&self, name: &str) -> Client {
        let mut client = self.client();
        wait_until(name, || {
            client.attempt(&format!("SELECT {name}")).raw == b"+OK\r\n"
                && client.number("attached") == 1
        });
        client
    }

    pub fn await_attached_to(&self, pid: u32) {
        let mut client = self.client();
        wait_until("the daemon to attach", || {
            client.number("attached") == 1 && client.number("observed_pid") == u64::from(pid)
        });
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.child.end(Signal::TERM);
    }
}

/// A server and its daemon, with a connection to each.
pub struct Rig {
    pub admin: Client,
    pub client: Client,
    pub daemon: Daemon,
    pub server: Server,
}

impl Rig {
    pub fn start(build: Build) -> Self {
        Self::around(Server::start(build, ""), "")
    }

    pub fn around(server: Server, flags: &str) -> Self {
        let daemon = Daemon::start(&server, flags);
        Self { admin: daemon.client(), client: server.client(), daemon, server }
    }

    /// Runs `traffic` in a session of both metrics.
    pub fn track<T>(&mut self, traffic: impl FnOnce(&mut Client) -> T) -> (T, Results) {
        self.track_with("", traffic)
    }

    pub fn track_with<T>(
        &mut self,
        options: &str,
        traffic: impl FnOnce(&mut Client) -> T,
    ) -> (T, Results) {
        self.admin.track(options, || traffic(&mut self.client))
    }
}

impl Client {
    /// Runs `traffic` in a session of both metrics, with any further options for `START`.
    #[track_caller]
    pub fn track<T>(&mut self, options: &str, traffic: impl FnOnce() -> T) -> (T, Results) {
        self.run(format!("HOTKEYS START METRICS 2 CPU NET COUNT 64 {options}").trim_end());
        let outcome = traffic();
        assert_eq!(self.run("HOTKEYS STOP").raw, b"+OK\r\n", "the session ended by itself");
        (outcome, Results::get(self))
    }
}
