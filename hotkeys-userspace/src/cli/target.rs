//! The flags that say which server to observe, and how.

use std::{fs, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail};

use crate::{
    engine::Settings,
    probe::Avoid,
    rank::family::Pattern,
    secret::{self, CLI_VARIABLES, Secret},
    server::{
        control::Access,
        find::{self, Selector},
    },
};

#[derive(clap::Args)]
#[group(id = "target")]
#[command(next_help_heading = "The observed server")]
pub struct Args {
    /// Its pid on this host [default: the only Redis or Valkey server]
    #[arg(long, value_parser = clap::value_parser!(i32).range(1..))]
    pid: Option<i32>,
    /// Choose it by the TCP port that it listens on
    #[arg(long, value_name = "PORT", conflicts_with = "pid")]
    server_port: Option<u16>,
    /// Choose it by that port, or by the path or file name of its unix socket
    #[arg(long, value_name = "PORT|SOCKET", value_parser = parse_server)]
    #[arg(conflicts_with_all = ["pid", "server_port"])]
    server: Option<Selector>,
    /// The ACL user to log in as [env: HOTKEYS_SERVER_USER]
    #[arg(long, value_name = "NAME")]
    server_user: Option<String>,
    /// A file that holds its password [env: HOTKEYS_SERVER_PASSWORD or REDISCLI_AUTH, the password itself]
    #[arg(long, value_name = "FILE")]
    server_password_file: Option<PathBuf>,
    /// A client certificate in PEM, if its TLS port asks for one
    #[arg(long, value_name = "FILE", requires = "server_key")]
    server_cert: Option<PathBuf>,
    /// That certificate's key in PEM
    #[arg(long, value_name = "FILE", requires = "server_cert")]
    server_key: Option<PathBuf>,
    /// A command that we need and that rename-command has changed, such as INFO=xyz; repeatable
    #[arg(long, value_name = "COMMAND=NEW", value_parser = parse_renaming)]
    renamed: Vec<(String, String)>,
    /// Make the keys that match this glob one family, such as 'user:*'; repeatable, first match wins
    #[arg(long = "family", value_name = "GLOB")]
    families: Vec<Pattern>,
    /// See commands end without a uretprobe, even where one is safe
    #[arg(long)]
    no_uretprobe: bool,
    /// Leave tracefs alone; sampling then has long windows
    #[arg(long)]
    no_tracefs: bool,
}

fn parse_server(text: &str) -> Result<Selector, String> {
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        let cure = "expected a port such as 6379, or a socket such as redis.sock";
        return text.parse().map(Selector::Port).map_err(|_| cure.into());
    }
    // It is needed for as long as we run.
    Ok(Selector::Socket(Box::leak(PathBuf::from(text).into_boxed_path())))
}

fn parse_renaming(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((old, new)) if !old.is_empty() && !new.is_empty() => {
            Ok((old.to_ascii_uppercase(), new.into()))
        }
        _ => Err("expected COMMAND=NEW, such as INFO=xyz".into()),
    }
}

impl Args {
    /// For one server. If that wants a password and none is given, somebody at a terminal is asked.
    pub fn settings(&self) -> Result<Settings> {
        let mut settings = self.common_settings()?;
        let access = &mut settings.access;
        if access.password.is_none()
            && Secret::can_prompt()
            && find::asks_for_password(settings.selector, access)
        {
            access.password = Secret::prompt("the server")?;
        }
        Ok(settings)
    }

    /// As far as they can be known without a look at any server.
    pub fn common_settings(&self) -> Result<Settings> {
        let selector = (self.pid.map(Selector::Pid))
            .or(self.server_port.map(Selector::Port))
            .or(self.server)
            .unwrap_or(Selector::TheOnlyOne);
        let from_env = || std::env::var("HOTKEYS_SERVER_USER").ok().filter(|user| !user.is_empty());
        let user = self.server_user.clone().or_else(from_env);
        let variables = [&["HOTKEYS_SERVER_PASSWORD"][..], &CLI_VARIABLES].concat();
        let mut password = Secret::load(self.server_password_file.as_deref(), &variables)?;
        if let Some(user) = user.as_ref().filter(|_| password.is_none() && Secret::can_prompt()) {
            password = Secret::prompt(&format!("the server's user {user}"))?;
        }
        if user.is_some() && password.is_none() {
            bail!(
                "the server's user needs a password; give it in --server-password-file or HOTKEYS_SERVER_PASSWORD"
            );
        }
        let tls_identity = match (&self.server_cert, &self.server_key) {
            (Some(certificate), Some(key)) => Some((read_pem(certificate)?, read_pem(key)?)),
            _ => None,
        };
        Ok(Settings {
            selector,
            access: Access {
                user,
                password,
                tls_identity,
                renamed: self.renamed.iter().cloned().collect(),
            },
            avoid: Avoid {
                uretprobe: self.no_uretprobe,
                tracefs: self.no_tracefs,
                large_ring: false,
            },
            patterns: self.families.clone().into(),
            budget: None,
            patience: Duration::from_secs(5),
        })
    }
}

fn read_pem(path: &PathBuf) -> Result<Vec<u8>> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let text = secret::decode(&bytes).with_context(|| format!("PEM file {}", path.display()))?;
    if !String::from_utf8_lossy(&text).contains("-----BEGIN") {
        bail!(
            "{} holds no PEM; --server-cert and --server-key take a PEM certificate and its key",
            path.display()
        );
    }
    // Pasting leaves indents, and other systems' line ends.
    let lines = text.split(|byte| matches!(byte, b'\r' | b'\n')).map(<[u8]>::trim_ascii);
    Ok(lines.filter(|line| !line.is_empty()).flat_map(|line| [line, b"\n"].concat()).collect())
}
