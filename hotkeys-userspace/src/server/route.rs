//! The way to one of the server's sockets, from outside any namespaces that it has.

use std::{
    os::fd::{AsRawFd, OwnedFd},
    time::Duration,
};

use anyhow::{Context, Result};
use redis::{
    Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo,
    TlsCertificates,
};

use super::{
    control::Access,
    listeners::{self, Listener},
    process::Process,
};

pub struct Route {
    pub client: Client,
    /// The socket file that the client's address refers to.
    _socket: Option<OwnedFd>,
}

impl Route {
    /// For TCP, this moves the calling thread into the server's network namespace.
    pub fn to(process: &Process, listener: &Listener, tls: bool, access: &Access) -> Result<Self> {
        let (address, _socket) = match listener {
            Listener::Unix(path) => {
                let socket = process.locate(path).with_context(|| {
                    format!("cannot find the server's socket {listener}; it may have been deleted")
                })?;
                (
                    ConnectionAddr::Unix(format!("/proc/self/fd/{}", socket.as_raw_fd()).into()),
                    Some(socket),
                )
            }
            Listener::Tcp(address) => {
                process.join_network()?;
                let (host, port) = (address.ip().to_string(), address.port());
                let address = if tls {
                    // The kernel says whose socket this is, which is more than a certificate could.
                    ConnectionAddr::TcpTls { host, port, insecure: true, tls_params: None }
                } else {
                    ConnectionAddr::Tcp(host, port)
                };
                (address, None)
            }
        };
        let settings = RedisConnectionInfo::default().set_skip_set_lib_name();
        let info = address.into_connection_info()?.set_redis_settings(settings);
        let client = match access.tls_identity.clone().filter(|_| tls) {
            None => Client::open(info)?,
            Some((client_cert, client_key)) => {
                let client_tls = Some(ClientTlsConfig { client_cert, client_key });
                Client::build_with_tls(info, TlsCertificates { client_tls, root_cert: None })
                    .context(
                        "--server-cert and --server-key must be a PEM certificate and its key",
                    )?
            }
        };
        Ok(Self { client, _socket })
    }
}

/// Whether the first of its sockets that answers says `NOAUTH`.
pub fn is_guarded(process: &Process, access: &Access) -> bool {
    const PATIENCE: Duration = Duration::from_secs(1);
    let ask = |listener: &Listener, tls: bool| {
        let route = Route::to(process, listener, tls, access).ok()?;
        let mut connection = route.client.get_connection_with_timeout(PATIENCE).ok()?;
        connection.set_read_timeout(Some(PATIENCE)).ok()?;
        match redis::cmd("PING").exec(&mut connection) {
            Ok(()) => Some(false),
            Err(error) if error.is_timeout() => Some(false),
            Err(error) => error.code().map(|code| code == "NOAUTH"),
        }
    };
    let tls_first = access.tls_identity.is_some();
    let listeners = listeners::of(process.proc()).unwrap_or_default();
    let either_way = |listener| ask(listener, tls_first).or_else(|| ask(listener, !tls_first));
    !process.is_stopped() && listeners.iter().find_map(either_way) == Some(true)
}
