//! `fl-client`: append, read and load, through one player's replica.
//!
//! `input`, `resume` and `warnings` serve `append`, and `listing` serves `read`.

mod append;
mod input;
pub(super) mod listing;
pub mod load;
mod read;
mod resume;
mod warnings;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use super::frame::{Run, usage};
use crate::client::{self, Client, ErrorKind, Options};
use crate::text::units::positive_duration;

/// Append to a ledger, read it, or load it, as a client of one player
#[derive(clap::Args)]
#[command(after_help = "Example:\n  \
    fl-client --config ledger/cluster.toml --player p0 append payments.txt\n  \
    fl-client --config ledger/cluster.toml --player p0 read --last 10")]
pub struct Args {
    /// The ledger's cluster.toml
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The player or observer whose replica to use
    #[arg(long, value_name = "NAME")]
    player: String,
    /// The client's private key [default: the player's client key in keys/ beside the config]
    #[arg(long, value_name = "FILE", global = true)]
    key: Option<PathBuf>,
    /// Give up after this long without progress
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = positive_duration)]
    #[arg(global = true)]
    timeout: Duration,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Append(append::Args),
    Read(read::Args),
    /// Send made-up transactions, and measure throughput and latency
    #[command(after_help = "Example:\n  fl-client --config ledger/cluster.toml --player p0 \
        load --outstanding 1000 --size 512 --duration 10s")]
    Load(load::Args),
}

impl Run for Args {
    fn run(self) -> Result<()> {
        let mut options = Options::default().timeout(self.timeout);
        if let Some(key) = self.key {
            options = options.key_file(key);
        }
        let client = Client::open_with(&self.config, &self.player, options).map_err(classify)?;
        match self.command {
            Command::Append(args) => append::run(client, args),
            Command::Read(args) => read::run(&client, args),
            Command::Load(args) => load::run(&client, &args),
        }
    }
}

fn classify(error: client::Error) -> anyhow::Error {
    if error.kind() == ErrorKind::Configuration { usage(error) } else { error.into() }
}
