//! A real server, in a folder of its own.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::{FileExt, PermissionsExt},
    path::PathBuf,
    process::Command,
};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::{Build, Child, Client, fixtures, free_port, wait_until};

/// How to start a server.
#[derive(Clone)]
pub struct Launch {
    pub build: Build,
    pub binary: PathBuf,
    /// A command that runs the rest, such as `unshare`.
    pub wrapper: Vec<String>,
    /// Whitespace parts the words. These come last, so they override ours.
    pub options: String,
}

impl Launch {
    pub fn of(build: Build, options: &str) -> Self {
        Self { build, binary: build.binary(), wrapper: Vec::new(), options: options.into() }
    }

    pub fn start(self) -> Server {
        let directory = tempfile::tempdir().unwrap();
        // Some tests run the server as another user.
        fs::set_permissions(&directory, Permissions::from_mode(0o777)).unwrap();
        let port = free_port();
        let child = self.spawn(&directory, port);
        let mut server = Server { child, port, directory, launch: self };
        server.await_start(1);
        server
    }

    fn spawn(&self, directory: &TempDir, port: u16) -> Child {
        assert!(self.binary.exists(), "no {}; run `cargo xtask test`", self.binary.display());
        let mut words = self.wrapper.clone();
        if self.build.needs_trixie {
            const LIBRARIES: &str = "usr/lib/x86_64-linux-gnu";
            let theirs = fixtures().join("trixie").join(LIBRARIES).display().to_string();
            let script = format!(r#"mount --bind "$0" /{LIBRARIES} && exec "$@""#);
            words.extend(["unshare", "--mount", "sh", "-c", &script, &theirs].map(String::from));
        }
        words.push(self.binary.display().to_string());
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).current_dir(directory).env("LC_ALL", "C");
        command.args(["--port", &port.to_string(), "--bind", "127.0.0.1", "--save", ""]);
        command.args(["--repl-diskless-sync-delay", "0", "--repl-ping-replica-period", "3600"]);
        command.args(["--repl-timeout", "7200"]);
        if self.build.at_least(7, 0) {
            command.args(["--enable-debug-command", "yes", "--enable-module-command", "yes"]);
        }
        Child::spawn(
            command.args(self.options.split_whitespace()),
            &directory.path().join("server.log"),
        )
    }
}

pub struct Server {
    pub child: Child,
    pub port: u16,
    pub directory: TempDir,
    pub launch: Launch,
}

impl Server {
    pub fn start(build: Build, options: &str) -> Self {
        Launch::of(build, options).start()
    }

    /// Its log tells of this `nth` start, whatever sockets and passwords it has.
    fn await_start(&mut self, nth: usize) {
        wait_until("the server to start", || {
            assert!(self.child.is_running(), "the server exited");
            self.child.log().matches("Server initialized").count() >= nth
        });
        if !self.launch.options.contains("key-load-delay") {
            wait_until("the server to be ready", || {
                self.child
                    .log()
                    .rsplit("Server initialized")
                    .next()
                    .unwrap()
                    .contains("eady to accept")
            });
        }
    }

    /// Kills it, and starts what `launch` now says in its place.
    pub fn restart(&mut self) {
        self.child.end(Signal::KILL);
        let starts = self.child.log().matches("Server initialized").count();
        self.child = self.launch.spawn(&self.directory, self.port);
        self.await_start(starts + 1);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn client(&self) -> Client {
        Client::tcp(self.port).unwrap()
    }

    /// Returns once the new replica gets the live stream, and the stream has selected database 0.
    pub fn add_replica(&self) -> Self {
        let mut client = self.client();
        let replicas = client.number("connected_slaves") + 1;
        let replica =
            Self::start(self.launch.build, &format!("--replicaof 127.0.0.1 {}", self.port));
        let mut theirs = replica.client();
        wait_until("the replica to catch up", || theirs.info("master_link_status") == "up");
        let marker = format!("replica-{replicas}");
        client.run(&format!("SET {marker} 1"));
        wait_until("the stream to flow", || {
            theirs.run(&format!("EXISTS {marker}")).value.integer() == 1
        });
        replica
    }

    /// The bytes of the running code that differ from the binary's: one for each breakpoint on x86-64.
    pub fn patched_bytes(&self) -> usize {
        let proc = PathBuf::from(format!("/proc/{}", self.child.pid()));
        let (memory, binary) =
            (File::open(proc.join("mem")).unwrap(), File::open(proc.join("exe")).unwrap());
        let path = fs::read_link(proc.join("exe")).unwrap().display().to_string();
        let maps = fs::read_to_string(proc.join("maps")).unwrap();
        let code =
            maps.lines().find(|line| line.contains(" r-xp ") && line.ends_with(&path)).unwrap();
        let fields: Vec<&str> = code.split([' ', '-']).collect();
        let [start, end, offset] = [0, 1, 4].map(|at| u64::from_str_radix(fields[at], 16).unwrap());

        let (mut running, mut original) =
            (vec![0; (end - start) as usize], vec![0; (end - start) as usize]);
        memory.read_exact_at(&mut running, start).unwrap();
        binary.read_exact_at(&mut original, offset).unwrap();
        running.iter().zip(&original).filter(|(now, then)| now != then).count()
    }
}
