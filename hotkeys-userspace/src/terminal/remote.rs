//! A watch on another daemon.

use std::{
    str::FromStr,
    sync::{Arc, Mutex, PoisonError, mpsc},
    thread,
    time::Duration,
};

use anyhow::{Result, bail, ensure};
use redis::{
    ConnectionAddr, FromRedisValue, IntoConnectionInfo, RedisConnectionInfo, RedisError,
    RedisResult, Value,
};

use crate::{report::Report, secret::Secret, text};

/// How long a daemon may take to answer before it counts as down.
pub const PATIENCE: Duration = Duration::from_secs(2);

/// A daemon's `HOST:PORT`, or the path of its socket.
#[derive(Clone, Debug)]
pub struct Address {
    pub name: String,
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

impl Address {
    fn connect(&self) -> RedisResult<redis::Connection> {
        let settings = RedisConnectionInfo::default().set_skip_set_lib_name();
        let info = self.target.clone().into_connection_info()?.set_redis_settings(settings);
        let connection = redis::Client::open(info)?.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        connection.set_write_timeout(Some(PATIENCE))?;
        Ok(connection)
    }
}

pub fn any_asks_for_password(addresses: &[Address]) -> bool {
    let asks = |address: &Address| {
        let answer = address.connect().and_then(|mut daemon| redis::cmd("PING").exec(&mut daemon));
        answer.is_err_and(|error| error.code() == Some("NOAUTH"))
    };
    thread::scope(|scope| {
        let asked: Vec<_> = addresses.iter().map(|at| scope.spawn(move || asks(at))).collect();
        asked.into_iter().any(|answer| answer.join().unwrap_or(false))
    })
}

/// A thread for one daemon, so that one which hangs holds up no other.
pub struct Worker {
    pub name: String,
    /// Only the latest request matters.
    request: Arc<Mutex<Option<Request>>>,
    wake: mpsc::SyncSender<()>,
}

/// Whether to begin afresh, and where to send the report of each server.
type Request = (bool, mpsc::Sender<Vec<Report>>);

impl Worker {
    pub fn spawn(address: Address, password: Option<Secret>, budget: f64) -> Self {
        let mut daemon = Daemon { address, password, budget, connection: None };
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

    pub fn ask(&self, restart: bool) -> mpsc::Receiver<Vec<Report>> {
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
    fn read(&mut self, restart: bool) -> Vec<Report> {
        self.try_read(restart).unwrap_or_else(|error| {
            vec![Report::down(&self.address.name, &text::sanitize(&explain(&error)))]
        })
    }

    fn try_read(&mut self, restart: bool) -> Result<Vec<Report>> {
        let mut connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        let mut get = redis::cmd("HOTKEYS");
        get.arg(&["WATCH", "GET"]).arg(restart.then_some("RESET"));
        let reply: Value = get.query(&mut connection)?;
        self.connection = Some(connection);
        let daemon = &self.address.name;
        match reply {
            Value::BulkString(json) => Ok(vec![Report::from_remote(&json, daemon)?]),
            // A daemon for all its host's servers sends each one's name and report.
            Value::Array(servers) if servers.is_empty() => bail!("no server is running there"),
            servers => (Vec::<(String, Vec<u8>)>::from_redis_value(servers)?.iter())
                .map(|(name, json)| {
                    Report::from_remote(json, &format!("{daemon}/{}", text::sanitize(name)))
                })
                .collect(),
        }
    }

    fn connect(&self) -> Result<redis::Connection> {
        let mut connection = self.address.connect()?;
        let mut start = redis::cmd("HOTKEYS");
        start.arg(&["WATCH", "START"]).arg(format!("{:.3}", self.budget * 100.0));
        // The password goes only to a daemon that asks for it, so one fleet can have both kinds.
        match (start.exec(&mut connection), &self.password) {
            (Err(error), Some(password)) if error.code() == Some("NOAUTH") => {
                let mut forms = std::iter::once(password.clone()).chain(password.trimmed());
                ensure!(
                    forms.any(|form| redis::cmd("AUTH")
                        .arg(form.expose())
                        .exec(&mut connection)
                        .is_ok()),
                    "it refused the password; check --password-file"
                );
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
