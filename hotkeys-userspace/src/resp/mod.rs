//! The daemon's own port, which speaks RESP.

mod connection;
mod detail;
mod handshake;
mod hotkeys;
pub mod parse;
mod reply;
mod results;
mod watch;

use std::{sync::Arc, time::Instant};

use tokio::{io::AsyncWriteExt, sync::Semaphore};

use self::reply::{Protocol, Reply};
use crate::{
    engine::{Observer, Watch},
    listen::{self, Listener},
    secret::Secret,
};

const MAX_CONNECTIONS: usize = 64;

/// What all connections share.
pub struct Endpoint {
    observer: Observer,
    /// A name that `AUTH` accepts besides `default`.
    user: Option<String>,
    password: Option<Secret>,
    started: Instant,
    places: Arc<Semaphore>,
}

/// One connection's state.
struct Client {
    endpoint: Arc<Endpoint>,
    id: u64,
    protocol: Protocol,
    authenticated: bool,
    name: Option<Vec<u8>>,
    watch: Option<Watch>,
    quitting: bool,
}

impl Endpoint {
    pub fn new(observer: Observer, user: Option<String>, password: Option<Secret>) -> Arc<Self> {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        Arc::new(Self { observer, user, password, started: Instant::now(), places })
    }

    pub async fn serve(self: Arc<Self>, listeners: &[Listener]) {
        for id in 1.. {
            let mut stream = listen::accept(listeners).await;
            let Ok(place) = self.places.clone().try_acquire_owned() else {
                // A new socket's buffer has room for this; the client may be gone already.
                let _ = stream.write_all(b"-ERR max number of clients reached\r\n").await;
                continue;
            };
            let client = Client {
                endpoint: self.clone(),
                id,
                protocol: Protocol::Resp2,
                authenticated: self.password.is_none(),
                name: None,
                watch: None,
                quitting: false,
            };
            tokio::spawn(async move {
                if let Err(error) = connection::serve(stream, client).await {
                    log::debug!("connection {id} ended: {error}");
                }
                drop(place);
            });
        }
    }
}

impl Client {
    async fn execute(&mut self, mut words: Vec<Vec<u8>>) -> Reply {
        let typed = words.remove(0);
        let command = String::from_utf8_lossy(&typed).to_ascii_lowercase();
        match (command.as_str(), words.as_slice()) {
            ("quit", _) => {
                self.quitting = true;
                Reply::OK
            }
            ("hello", _) => self.hello(&words).await,
            ("auth", [_, ..]) => self.auth(&words).await,
            _ if !self.authenticated => Reply::Error("NOAUTH Authentication required.".into()),
            ("hotkeys", [_, ..]) => self.hotkeys(words).await,
            ("ping", []) => Reply::Status("PONG"),
            ("ping" | "echo", [message]) => Reply::bulk(message.clone()),
            ("select", [index]) => handshake::select(index),
            ("client", [subcommand, rest @ ..]) => self.client(subcommand, rest),
            ("command", _) => handshake::command(&words),
            ("info", _) => self.info(&words).await,
            ("auth" | "hotkeys" | "ping" | "echo" | "select" | "client", _) => {
                Reply::wrong_arity(&command)
            }
            _ => handshake::unknown_command(&typed),
        }
    }
}
