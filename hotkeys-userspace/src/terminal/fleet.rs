//! Where `report` and `top` get their numbers: probes of their own, or daemons elsewhere.

use std::{
    str::FromStr,
    sync::{Arc, Mutex, PoisonError, mpsc},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use redis::{ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo, RedisError};

use crate::{
    engine::{self, Running, Settings, WatchId},
    report::{MAX_ROWS, Report},
    secret::Secret,
    session, text,
};

/// How long a daemon may take to answer before it counts as down.
const PATIENCE: Duration = Duration::from_secs(2);

/// A daemon's `HOST:PORT`, or the path of its socket.
#[derive(Clone, Debug)]
pub struct Address {
    name: String,
    target: ConnectionAddr,
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let host_and_port =
            text.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
        let target = match host_and_port {
            _ if text.starts_with(['/', '.']) => ConnectionAddr::Unix(text.into()),
            Some((host, port)) if !host.is_empty() && !host.contains('/') => {
                ConnectionAddr::Tcp(host.trim_matches(['[', ']']).into(), port)
            }
            _ => {
                return Err("expected HOST:PORT, such as 127.0.0.1:6479, or a socket's path".into());
            }
        };
        Ok(Self { name: text::escape(text.as_bytes()), target })
    }
}

pub enum Fleet {
    Local(Running, WatchId),
    Remote(Vec<Worker>),
}

impl Fleet {
    pub fn local(settings: Settings, budget: f64) -> Result<Self> {
        let (running, first_attempt) = engine::start(settings, Duration::MAX)?;
        first_attempt?;
        let id = running.observer.call(move |engine| engine.watch(budget, session::CAPACITY));
        Ok(Self::Local(running, id.map_err(|error| anyhow!(error))?))
    }

    /// Fails only if every daemon is down.
    pub fn remote(addresses: &[Address], password: Option<&Secret>, budget: f64) -> Result<Self> {
        let mut addresses = addresses.to_vec();
        let mut seen = std::collections::HashSet::new();
        addresses.retain(|address| seen.insert(address.name.clone()));
        let daemons = addresses.into_iter().map(|address| Daemon {
            address,
            password: password.cloned(),
            budget,
            connection: None,
        });
        let fleet = Self::Remote(daemons.map(Worker::spawn).collect());
        let nodes = fleet.read(true, PATIENCE * 3).nodes;
        if !nodes.iter().any(|node| node.up) {
            let causes = nodes
                .iter()
                .map(|node| format!("{}: {}", node.name, node.error.as_deref().unwrap_or("down")));
            bail!(
                "no daemon can be used ({}); check `hotkeys serve` there",
                causes.collect::<Vec<_>>().join("; ")
            );
        }
        Ok(fleet)
    }

    /// What has been counted so far. With `restart`, counting then begins afresh. A daemon that
    /// takes longer than `patience` is shown as down.
    pub fn read(&self, restart: bool, patience: Duration) -> Report {
        match self {
            &Self::Local(ref running, id) => {
                running.observer.call(move |engine| engine.read_watch(id, MAX_ROWS, restart))
            }
            Self::Remote(workers) => {
                let deadline = Instant::now() + patience;
                let asked: Vec<_> = workers.iter().map(|worker| worker.ask(restart)).collect();
                Report::merge(workers.iter().zip(asked).map(|(worker, answer)| {
                    let left = deadline.saturating_duration_since(Instant::now());
                    answer
                        .recv_timeout(left)
                        .unwrap_or_else(|_| Report::down(&worker.name, "it does not answer"))
                }))
            }
        }
    }
}

/// A thread for one daemon, so that one which hangs holds up no other.
pub struct Worker {
    name: String,
    /// Only the latest request matters.
    request: Arc<Mutex<Option<(bool, mpsc::Sender<Report>)>>>,
    wake: mpsc::SyncSender<()>,
}

impl Worker {
    fn spawn(mut daemon: Daemon) -> Self {
        let (wake, woken) = mpsc::sync_channel(1);
        let worker = Self { name: daemon.address.name.clone(), request: Arc::default(), wake };
        let request = worker.request.clone();
        thread::spawn(move || {
            for () in woken {
                let latest = request.lock().unwrap_or_else(PoisonError::into_inner).take();
                if let Some((restart, answer)) = latest {
                    drop(answer.send(daemon.read(restart)));
                }
            }
        });
        worker
    }

    fn ask(&self, restart: bool) -> mpsc::Receiver<Report> {
        let (answer, answered) = mpsc::channel();
        *self.request.lock().unwrap_or_else(PoisonError::into_inner) = Some((restart, answer));
        // If the queue is full, the thread is due to wake anyway.
        let _ = self.wake.try_send(());
        answered
    }
}

struct Daemon {
    address: Address,
    password: Option<Secret>,
    budget: f64,
    connection: Option<redis::Connection>,
}

impl Daemon {
    fn read(&mut self, restart: bool) -> Report {
        self.try_read(restart).unwrap_or_else(|error| {
            Report::down(&self.address.name, &text::sanitize(&explain(&error)))
        })
    }

    fn try_read(&mut self, restart: bool) -> Result<Report> {
        let mut connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        let mut get = redis::cmd("HOTKEYS");
        get.arg(&["WATCH", "GET"]).arg(restart.then_some("RESET"));
        let json: Vec<u8> = get.query(&mut connection)?;
        self.connection = Some(connection);
        Report::from_remote(&json, &self.address.name)
    }

    fn connect(&self) -> Result<redis::Connection> {
        let settings = RedisConnectionInfo::default().set_skip_set_lib_name();
        let info = self.address.target.clone().into_connection_info()?.set_redis_settings(settings);
        let mut connection = redis::Client::open(info)?.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        connection.set_write_timeout(Some(PATIENCE))?;
        let mut start = redis::cmd("HOTKEYS");
        start.arg(&["WATCH", "START"]).arg(format!("{:.3}", self.budget * 100.0));
        // The password goes only to a daemon that asks for it, so one fleet can have both kinds.
        match (start.exec(&mut connection), &self.password) {
            (Err(error), Some(password)) if error.code() == Some("NOAUTH") => {
                let accepted = redis::cmd("AUTH").arg(password.expose()).exec(&mut connection);
                accepted.ok().context("it refused the password; check --password-file")?;
                start.exec(&mut connection)?;
            }
            (outcome, _) => outcome?,
        }
        Ok(connection)
    }
}

fn explain(error: &anyhow::Error) -> String {
    match error.downcast_ref::<RedisError>() {
        Some(error) if error.code() == Some("NOAUTH") => {
            "it needs a password; give it in --password-file or HOTKEYS_PASSWORD".into()
        }
        Some(error) if error.detail().is_some_and(|detail| detail.starts_with("unknown")) => {
            "it is a server, not a daemon; give the address of `hotkeys serve`".into()
        }
        Some(error) if error.is_timeout() => "it does not answer".into(),
        _ => error.to_string(),
    }
}
