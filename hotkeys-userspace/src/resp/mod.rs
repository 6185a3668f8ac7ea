//! The daemon's own port, which speaks RESP.

mod command;
mod connection;
mod detail;
mod handshake;
mod hotkeys;
pub mod parse;
mod reply;
mod results;
mod servers;
mod transaction;
mod watch;

use std::{collections::VecDeque, sync::Arc, time::Instant};

use tokio::{io::AsyncWriteExt, sync::Semaphore};

use self::{
    command::{Command, Verb},
    reply::{Protocol, Reply},
    transaction::Transaction,
    watch::Watching,
};
use crate::{
    host::{Name, Servers},
    listen::{self, Listener},
    secret::Secret,
};

const MAX_CONNECTIONS: usize = 64;

/// What all connections share.
pub struct Endpoint {
    servers: Servers,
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
    /// Under `--all`, the server that it has chosen.
    chosen: Option<Name>,
    watch: Option<Watching>,
    transaction: Option<Transaction>,
    /// The commands of an `EXEC` whose replies are still to come.
    executing: VecDeque<Command>,
    quitting: bool,
}

impl Endpoint {
    pub fn new(servers: Servers, user: Option<String>, password: Option<Secret>) -> Arc<Self> {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        Arc::new(Self { servers, user, password, started: Instant::now(), places })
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
                chosen: None,
                watch: None,
                transaction: None,
                executing: VecDeque::new(),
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
    async fn answer(&mut self, words: Vec<Vec<u8>>) -> Reply {
        match Command::parse(words, self.authenticated) {
            Ok(command) => match &mut self.transaction {
                Some(transaction) if command.can_wait() => transaction.queue(command),
                _ => self.execute(command).await,
            },
            Err(refusal) => self.refuse(refusal),
        }
    }

    async fn execute(&mut self, Command { verb, words }: Command) -> Reply {
        match verb {
            Verb::Quit => {
                self.quitting = true;
                Reply::OK
            }
            Verb::Hello => self.hello(&words).await,
            Verb::Auth => self.auth(&words).await,
            Verb::Hotkeys => self.hotkeys(words).await,
            Verb::Ping | Verb::Echo => match words.as_slice() {
                [] => Reply::Status("PONG"),
                [message] => Reply::bulk(message.clone()),
                _ => Reply::wrong_arity("ping"),
            },
            Verb::Select => self.select(&words[0]),
            Verb::Client => self.client(&words[0], &words[1..]),
            Verb::Command => handshake::command(&words),
            Verb::Info => self.info(&words).await,
            Verb::Multi => self.multi(),
            Verb::Exec => self.exec(),
            Verb::Discard => self.discard(),
        }
    }
}
