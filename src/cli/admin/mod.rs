//! `fl admin`: `order_args` turns the command line into an order, and `delivery` sends it.

mod delivery;
mod order_args;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use delivery::Delivery;
use order_args::{OrderArgs, is_in_force};

use super::frame::usage;
use super::output::{note, print};
use crate::config::Cluster;
use crate::text::units;
use crate::types::{Order, OrderKind};

const MIN_DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_TIMEOUT_DELTAS: u32 = 30;

/// Change the committee or the format level by an order of the authority, and wait until it is carried out
///
/// Giving an order again is harmless: one that is in force already is not sent.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fl admin --config ledger/cluster.toml remove p4")]
pub struct Args {
    /// The ledger's cluster.toml (required)
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The authority's key [default: keys/authority.key beside cluster.toml]
    #[arg(long, global = true, value_name = "FILE")]
    key: Option<PathBuf>,
    /// How long to wait for the master [default: 30 times delta, and at least 30s]
    #[arg(long, global = true, value_name = "DURATION", value_parser = units::positive_duration)]
    timeout: Option<Duration>,
    #[command(subcommand)]
    order: OrderArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = args.config.ok_or_else(|| usage("name the ledger with --config FILE"))?;
    let cluster = Cluster::load(&config)?;
    let authority = cluster.authority_key(args.key.as_deref())?;
    // An order that the file could not take is never sent.
    args.order.edit(&cluster)?;
    let limit = (cluster.tuning.delta * DEFAULT_TIMEOUT_DELTAS).max(MIN_DEFAULT_TIMEOUT);
    let mut delivery = Delivery::new(&cluster, &authority, args.timeout.unwrap_or(limit));
    let current = delivery.current().context("no order was sent")?;
    let command = args.order.command(&current)?;
    if is_in_force(&command, &current) {
        let detail = match command {
            OrderKind::RaiseLevel(_) => format!(": the format level is {}", current.level),
            _ => String::new(),
        };
        print(format_args!("configuration {}: this is in force already{detail}", current.number))?;
    } else {
        let order = Order { number: current.last_order + 1, command };
        let order = order.sign(&current, &authority);
        let number = order.value.number;
        if let Err(reason) = order.check(&current) {
            let (n, f) = (current.n(), current.f);
            bail!("the order cannot be carried out: {reason} (now n = {n}, f = {f})");
        }
        let next = delivery.carry_out(&order)?;
        if !is_in_force(&order.value.command, &next) {
            bail!("another order took number {number} first: see `fl status`, then try again");
        }
        let changes: Vec<_> = next.changes.iter().map(|change| next.explain(change)).collect();
        print(format_args!("configuration {}: {}", next.number, changes.join("; ")))?;
    }
    // The file is read again, since it may have been edited during the wait.
    let lacks = "the order is in force, but cluster.toml lacks it: run this again";
    if let Some(edit) = args.order.edit(&Cluster::load(&config).context(lacks)?).context(lacks)? {
        edit.save().context(lacks)?;
        note(format_args!("updated {}: hand it to every participant", cluster.path.display()));
    }
    Ok(())
}
