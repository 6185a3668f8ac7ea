//! Listening sockets, for RESP and for metrics.

use std::{
    fmt, fs,
    io::{self, ErrorKind},
    net::SocketAddr,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
    task::{Context, Poll},
    time::Duration,
};

use anyhow::{Context as _, Result, bail};
use rustix::{fs::Mode, process::umask};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, UnixListener},
};

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// `flag` is the one that chose the address.
    pub async fn tcp(address: SocketAddr, flag: &str) -> Result<Self> {
        match TcpListener::bind(address).await {
            Ok(listener) => Ok(Self::Tcp(listener)),
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                bail!("{address} is in use; stop what listens there, or choose another with {flag}")
            }
            Err(error) => bail!("cannot listen on {address} ({error}); choose another with {flag}"),
        }
    }

    /// Call this before any other thread may create files: it borrows the process's umask.
    pub fn unix(path: &Path, mode: u32) -> Result<Self> {
        if let Ok(existing) = fs::symlink_metadata(path) {
            let refused = |error: io::Error| error.kind() == ErrorKind::ConnectionRefused;
            let is_stale = existing.file_type().is_socket()
                && std::os::unix::net::UnixStream::connect(path).is_err_and(refused);
            if !is_stale {
                bail!("{} is in use; choose another path with --unix-socket", path.display());
            }
            fs::remove_file(path)?;
        }
        // So that the socket never exists with a wider mode.
        let previous = umask(Mode::from_raw_mode(!mode & 0o777));
        let bound = UnixListener::bind(path);
        umask(previous);
        let cure = || format!("cannot listen on {}; choose another --unix-socket", path.display());
        Ok(Self::Unix(bound.with_context(cure)?, path.to_owned()))
    }

    fn poll_accept(&self, context: &mut Context<'_>) -> Poll<io::Result<Box<dyn Stream>>> {
        match self {
            Self::Tcp(listener) => listener.poll_accept(context).map(|accepted| {
                let (stream, _) = accepted?;
                stream.set_nodelay(true)?;
                Ok(Box::new(stream) as _)
            }),
            Self::Unix(listener, _) => {
                listener.poll_accept(context).map_ok(|(stream, _)| Box::new(stream) as _)
            }
        }
    }
}

/// The next connection to any of `listeners`.
pub async fn accept(listeners: &[Listener]) -> Box<dyn Stream> {
    loop {
        let any = std::future::poll_fn(|context| {
            let mut polls = listeners.iter().map(|listener| listener.poll_accept(context));
            polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
        });
        match any.await {
            Ok(stream) => return stream,
            Err(error) => {
                log::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(listener) => listener.local_addr().map_err(|_| fmt::Error)?.fmt(f),
            Self::Unix(_, path) => path.display().fmt(f),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            // If it cannot go now, the next start finds it stale.
            let _ = fs::remove_file(path);
        }
    }
}
