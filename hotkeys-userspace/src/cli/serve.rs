//! `hotkeys serve`

use std::{
    net::SocketAddr,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use tokio::signal::unix::{SignalKind, signal};

use super::{all, duration, target};
use crate::{
    engine::{DEFAULT_BUDGET, SHARED_CAPACITY, Settings},
    host::{Host, credentials::Credentials},
    listen::Listener,
    metrics::Exporter,
    report::MAX_ROWS,
    resp::Endpoint,
    sampling::parse_budget,
    secret::Secret,
    server::Unavailable,
};

const DEFAULT_ADDRESS: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 6479);
/// After this long the endpoint opens even if the server has not answered yet.
const STARTUP_PATIENCE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    /// Where to answer HOTKEYS [default: 127.0.0.1:6479, unless --unix-socket is given]
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    /// Answer on this unix socket
    #[arg(long, value_name = "PATH")]
    unix_socket: Option<PathBuf>,
    /// That socket's permissions, in octal
    #[arg(long, value_name = "MODE", default_value = "600", value_parser = parse_mode, requires = "unix_socket")]
    unix_socket_mode: u32,
    /// A file that holds the password for our own ports [env: HOTKEYS_PASSWORD, the password
    /// itself] [default: the server's password, if one is given]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Ask for no password, even though the server does
    #[arg(long, conflicts_with = "password_file")]
    no_password: bool,
    /// Sample as needed to cost the server at most this share of one core [default: no limit for
    /// HOTKEYS, 5 for metrics]
    #[arg(long, value_name = "PERCENT", value_parser = parse_budget)]
    max_overhead: Option<f64>,
    /// Track all the time, and serve Prometheus metrics here
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_address)]
    metrics_listen: Option<SocketAddr>,
    /// The span that the gauges describe, in seconds or as in 30s and 2m
    #[arg(long, value_name = "SECONDS", default_value = "15", requires = "metrics_listen")]
    #[arg(value_parser = parse_interval)]
    metrics_interval: Duration,
    /// Rows of each ranking to export, by each of CPU, bytes and calls
    #[arg(long, value_name = "N", default_value_t = 10, requires = "metrics_listen")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=MAX_ROWS as i64))]
    metrics_count: u8,
    #[command(flatten)]
    target: target::Args,
    #[command(flatten)]
    all: all::Args,
    /// How long a server that has exited stays listed, with its results
    #[arg(long, value_name = "SECONDS", default_value = "5m", value_parser = duration::parse)]
    #[arg(requires = "all", conflicts_with_all = ["pid", "server_port", "server"])]
    forget_after: Duration,
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_secs(1)..=Duration::from_secs(3600);
    let interval = duration::parse(text).ok().filter(|interval| allowed.contains(interval));
    interval.ok_or_else(|| "expected seconds in 1..=3600, or a time from 1s to 1h".into())
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let numeric =
        text.strip_prefix("localhost:").map_or(text.into(), |port| format!("127.0.0.1:{port}"));
    numeric.parse().map_err(|_| {
        "expected an IP address and a port, such as 127.0.0.1:6479 or [::1]:6479".into()
    })
}

fn parse_mode(text: &str) -> Result<u32, String> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o777);
    mode.ok_or_else(|| "expected permissions in octal, such as 660".into())
}

pub fn run(args: Args) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(args))
}

async fn serve(args: Args) -> Result<()> {
    // A daemon can wait, and each attempt that it gives up stays in a stuck server's backlog.
    let patience = Duration::from_secs(600);
    let credentials = args.all.credentials()?;
    let target = &args.target;
    let settings = if credentials.is_some() { target.common_settings() } else { target.settings() };
    let settings = Settings { budget: args.max_overhead, patience, ..settings? };
    let password = choose_password(&args, &settings, credentials.as_ref())?;
    let listeners = bind(&args).await?;
    let metrics_listener = match args.metrics_listen {
        Some(address) => Some(Listener::tcp(address, "--metrics-listen").await?),
        None => None,
    };
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;

    let user = settings.access.user.clone();
    let host = match credentials {
        Some(credentials) => attach_to_all(settings, credentials, args.forget_after)?,
        None => attach(settings)?,
    };
    if let Some(listener) = metrics_listener {
        let budget = args.max_overhead.unwrap_or(DEFAULT_BUDGET);
        let watches = host.servers().watch(budget, SHARED_CAPACITY);
        host.servers().catch_up();
        log::info!("serving metrics on {listener}");
        let exporter = Exporter {
            listener,
            watches,
            password: password.clone(),
            interval: args.metrics_interval,
            count: args.metrics_count.into(),
        };
        tokio::spawn(exporter.serve());
    }
    for listener in &listeners {
        log::info!("serving HOTKEYS on {listener}");
    }
    tokio::select! {
        () = Endpoint::new(host.servers().clone(), user, password).serve(&listeners) => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        _ = hangup.recv() => {}
    }
    log::info!("removing the probes");
    Ok(())
}

fn choose_password(
    args: &Args,
    settings: &Settings,
    credentials: Option<&Credentials>,
) -> Result<Option<Secret>> {
    let password = if args.no_password {
        None
    } else {
        let own = Secret::load(args.password_file.as_deref(), &["HOTKEYS_PASSWORD"])?;
        if own.is_none() && credentials.is_some_and(Credentials::has_password) {
            bail!(
                "the servers have passwords of their own, and our ports would show their key names; \
                 set one with --password-file or HOTKEYS_PASSWORD, or pass --no-password"
            );
        }
        own.or_else(|| settings.access.password.clone())
    };
    let mut addresses = args.listen.iter().chain(&args.metrics_listen);
    match addresses.find(|address| !address.ip().to_canonical().is_loopback()) {
        Some(address) if password.is_none() => bail!(
            "{address} is not a loopback address, and key names would be open to the network; set \
             a password with --password-file or HOTKEYS_PASSWORD"
        ),
        _ => Ok(password),
    }
}

async fn bind(args: &Args) -> Result<Vec<Listener>> {
    let mut listeners = Vec::new();
    if let Some(address) = args.listen.or(args.unix_socket.is_none().then_some(DEFAULT_ADDRESS)) {
        listeners.push(Listener::tcp(address, "--listen").await?);
    }
    if let Some(path) = &args.unix_socket {
        listeners.push(Listener::unix(path, args.unix_socket_mode)?);
    }
    Ok(listeners)
}

/// Fails for what needs an operator. A server that cannot answer now is waited for.
fn attach(settings: Settings) -> Result<Host> {
    let (host, first_attempt) = Host::one(settings)?;
    match first_attempt.wait(STARTUP_PATIENCE) {
        Err(error) if error.is::<Unavailable>() => log::warn!("{error:#}"),
        other => other?,
    }
    Ok(host)
}

/// No server can make this fail, or keep it waiting for long.
fn attach_to_all(settings: Settings, credentials: Credentials, memory: Duration) -> Result<Host> {
    let (host, first_attempts) = Host::all(settings, credentials, memory)?;
    let deadline = Instant::now() + STARTUP_PATIENCE;
    for (name, first_attempt) in first_attempts {
        if let Err(error) = first_attempt.wait(deadline.saturating_duration_since(Instant::now())) {
            log::warn!("the server {name}: {error:#}");
        }
    }
    Ok(host)
}
