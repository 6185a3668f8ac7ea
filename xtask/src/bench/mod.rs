use crate::host::Host;
use anyhow::Result;
#[derive(clap::Args)]
pub struct Args {}
pub fn run(_: &Host, _: &Args) -> Result<()> {
    Ok(())
}
