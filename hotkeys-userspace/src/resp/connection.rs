//! Moves one connection's bytes, within limits.

use std::{io, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, timeout, timeout_at},
};

use super::{
    Client,
    parse::{Limits, Parser, Violation},
    reply::Reply,
};
use crate::listen::Stream;

/// Once this much output waits, no request is read until the client has taken it...
const MAX_UNSENT: usize = 64 << 10;
/// ...and if it does not within this time, it is dropped.
const WRITE_PATIENCE: Duration = Duration::from_secs(5);
const AUTH_PATIENCE: Duration = Duration::from_secs(10);
/// A watch keeps probes on the server, so it must not outlive a client that vanished.
const WATCH_PATIENCE: Duration = Duration::from_secs(60);

pub async fn serve(mut stream: Box<dyn Stream>, mut client: Client) -> io::Result<()> {
    let auth_deadline = Instant::now() + AUTH_PATIENCE;
    let mut parser = Parser::default();
    let mut output = Vec::new();
    let mut chunk = vec![0; 16 << 10];
    while !client.quitting {
        if !client.authenticated && Instant::now() >= auth_deadline {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let limits = if client.authenticated { Limits::NORMAL } else { Limits::BEFORE_AUTH };
        let reply = match client.executing.pop_front() {
            Some(command) => Ok(Some(client.execute(command).await)),
            None => match parser.next_request(limits) {
                Ok(Some(words)) => Ok(Some(client.answer(words).await)),
                other => other.map(|_| None),
            },
        };
        match reply {
            Ok(Some(reply)) => {
                reply.encode(client.protocol, &mut output);
                if output.len() >= MAX_UNSENT {
                    send(&mut stream, &mut output).await?;
                }
            }
            Ok(None) => {
                send(&mut stream, &mut output).await?;
                let read = stream.read(&mut chunk);
                let len = match (client.authenticated, &client.watch) {
                    (false, _) => timeout_at(auth_deadline, read).await??,
                    (true, Some(_)) => timeout(WATCH_PATIENCE, read).await??,
                    (true, None) => read.await?,
                };
                if len == 0 {
                    return Ok(());
                }
                parser.feed(&chunk[..len]);
            }
            Err(Violation::Http) => return Err(io::Error::other("it sent an HTTP request")),
            Err(Violation::Protocol(what)) => {
                Reply::error(format_args!("Protocol error: {what}"))
                    .encode(client.protocol, &mut output);
                break;
            }
        }
    }
    send(&mut stream, &mut output).await?;
    // Closing with input unread resets the connection, and the last reply could be lost.
    stream.shutdown().await?;
    timeout(Duration::from_millis(200), tokio::io::copy(&mut stream, &mut tokio::io::sink()))
        .await??;
    Ok(())
}

async fn send(stream: &mut Box<dyn Stream>, output: &mut Vec<u8>) -> io::Result<()> {
    timeout(WRITE_PATIENCE, stream.write_all(&std::mem::take(output))).await?
}
