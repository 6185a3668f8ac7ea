//! The flags for observing every server on the host.

use std::path::PathBuf;

use anyhow::Result;

use crate::host::credentials::Credentials;

#[derive(clap::Args)]
#[group(id = "every_server")]
#[command(next_help_heading = "Every server on the host")]
pub struct Args {
    /// Observe every Redis and Valkey server, in containers too, as they come and go
    #[arg(long, conflicts_with_all = ["pid", "server_port", "server"])]
    all: bool,
    /// A file of lines `SERVER USER PASSWORD`, where SERVER is a glob for a name, port or container
    #[arg(long, value_name = "FILE", requires = "all", conflicts_with_all = ["pid", "server_port", "server"])]
    server_credentials: Option<PathBuf>,
}

impl Args {
    /// `None` without `--all`.
    pub fn credentials(&self) -> Result<Option<Credentials>> {
        let listed = self.server_credentials.as_deref().map(Credentials::load).transpose()?;
        Ok(self.all.then(|| listed.unwrap_or_default()))
    }
}
