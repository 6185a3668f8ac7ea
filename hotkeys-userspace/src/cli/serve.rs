//! `hotkeys serve`

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Result, anyhow, bail};
use tokio::signal::unix::{SignalKind, signal};

use super::target;
use crate::{
    engine::{self, DEFAULT_BUDGET, Running, SHARED_CAPACITY, Settings, Watch},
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
    /// The span that the metrics describe
    #[arg(long, value_name = "SECONDS", default_value_t = 15, requires = "metrics_listen")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=3600))]
    metrics_interval: u64,
    /// Keys and families to export, by each of CPU, bytes and calls
    #[arg(long, value_name = "N", default_value_t = 10, requires = "metrics_listen")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=MAX_ROWS as i64))]
    metrics_count: u8,
    #[command(flatten)]
    target: target::Args,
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
    let settings = Settings { budget: args.max_overhead, patience, ..args.target.settings()? };
    let password = choose_password(&args, &settings)?;
    let listeners = bind(&args).await?;
    let metrics_listener = match args.metrics_listen {
        Some(address) => Some(Listener::tcp(address, "--metrics-listen").await?),
        None => None,
    };
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;

    let user = settings.access.user.clone();
    let running = attach(settings)?;
    let observer = running.observer.clone();
    if let Some(listener) = metrics_listener {
        let budget = args.max_overhead.unwrap_or(DEFAULT_BUDGET);
        let id = observer.ask(move |engine| engine.watch(budget, SHARED_CAPACITY)).await;
        log::info!("serving metrics on {listener}");
        let exporter = Exporter {
            listener,
            watch: Watch { observer: observer.clone(), id: id.map_err(|error| anyhow!(error))? },
            password: password.clone(),
            interval: Duration::from_secs(args.metrics_interval),
            count: args.metrics_count.into(),
        };
        tokio::spawn(exporter.serve());
    }
    for listener in &listeners {
        log::info!("serving HOTKEYS on {listener}");
    }
    tokio::select! {
        () = Endpoint::new(observer, user, password).serve(&listeners) => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        _ = hangup.recv() => {}
    }
    log::info!("removing the probes");
    Ok(())
}

fn choose_password(args: &Args, settings: &Settings) -> Result<Option<Secret>> {
    let password = if args.no_password {
        None
    } else {
        let own = Secret::load(args.password_file.as_deref(), "HOTKEYS_PASSWORD")?;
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
fn attach(settings: Settings) -> Result<Running> {
    let (running, first_attempt) = engine::start(settings, STARTUP_PATIENCE)?;
    match first_attempt {
        Err(error) if error.is::<Unavailable>() => log::warn!("{error:#}"),
        other => other?,
    }
    Ok(running)
}
