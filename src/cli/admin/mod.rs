//! `fl admin`: `order_args` turns the command line into an order, and `delivery` sends it.
//! `recover` goes round a master that cannot act.

mod auditors;
mod delivery;
mod order_args;
mod recover;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use delivery::Delivery;
use order_args::{OrderArgs, is_in_force};

use super::frame::usage;
use super::output::{note, print};
use crate::config::{Cluster, Edit, Entry, Role};
use crate::text::units;
use crate::types::{Committee, Order, OrderKind, SecretKey};

const MIN_DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_TIMEOUT_DELTAS: u32 = 30;

/// Change the committee, the terms or the format level by an order of the authority, or recover the ledger
///
/// It waits until the order is carried out. Giving an order again is harmless: one that is in force already is not sent.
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
    task: Task,
}

#[derive(clap::Subcommand)]
enum Task {
    #[command(flatten)]
    Order(OrderArgs),
    /// Add auditors or observers to cluster.toml, so that they can start. This gives no order
    #[command(after_help = "Example:\n  fl admin --config ledger/cluster.toml list a1.entry.toml")]
    List {
        /// The files that `fl keygen auditor` or `fl keygen observer` wrote
        #[arg(required = true, value_name = "ENTRY")]
        entries: Vec<PathBuf>,
    },
    Recover(recover::Args),
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = args.config.ok_or_else(|| usage("name the ledger with --config FILE"))?;
    let cluster = Cluster::load(&config)?;
    let authority = cluster.authority_key(args.key.as_deref())?;
    let limit = (cluster.tuning.delta * DEFAULT_TIMEOUT_DELTAS).max(MIN_DEFAULT_TIMEOUT);
    let timeout = args.timeout.unwrap_or(limit);
    match args.task {
        Task::Order(order) => give(&order, &cluster, &authority, timeout),
        Task::List { entries } => list(&entries, &cluster),
        Task::Recover(args) => recover::run(&args, &cluster, &authority, timeout),
    }
}

fn list(paths: &[PathBuf], cluster: &Cluster) -> anyhow::Result<()> {
    let entries =
        paths.iter().map(|path| Entry::load(path)).collect::<Result<Vec<_>, _>>()?.concat();
    if let Some(player) = entries.iter().find(|entry| entry.role == Role::Player) {
        return Err(usage(format_args!("{} is a player: use `fl admin admit`", player.name)));
    }
    Edit::add(cluster, &entries)?.save()?;
    note_update(cluster);
    Ok(())
}

fn note_update(cluster: &Cluster) {
    note(format_args!("updated {}: hand it to every participant", cluster.path.display()));
}

/// Waits a little before the next try, and says whether any of `timeout` was left for one.
fn pause(since: Instant, timeout: Duration) -> bool {
    let left = timeout.saturating_sub(since.elapsed());
    std::thread::sleep(left.min(Duration::from_millis(100)));
    !left.is_zero()
}

fn print_changes(next: &Committee) -> std::io::Result<()> {
    print(format_args!("configuration {}: {}", next.number, next.reasons().join("; ")))
}

/// Says when the auditors that `next` leaves out may be stopped.
fn release_retired(delivery: &mut Delivery, ended: &Committee, next: &Committee) {
    let names = ended.master.auditors.iter().map(|auditor| auditor.name.as_str());
    let retired = names.filter(|name| !next.master.has(name)).collect::<Vec<_>>().join(", ");
    if retired.is_empty() {
        return;
    }
    match delivery.await_commit(next) {
        Ok(()) => note(format_args!("the members need nothing more from {retired}, which may go")),
        Err(error) => note(format_args!(
            "warning: {error}. Do not stop {retired}: each exits by itself once the members need \
             nothing more from it"
        )),
    }
}

fn give(
    args: &OrderArgs,
    cluster: &Cluster,
    authority: &SecretKey,
    timeout: Duration,
) -> anyhow::Result<()> {
    // An order that the file could not take is never sent.
    args.edit(cluster)?;
    let mut delivery = Delivery::new(cluster, authority, timeout);
    let current = delivery.current().context("no order was sent")?;
    let command = args.command(cluster, delivery.lineage())?;
    if is_in_force(&command, &current) {
        let detail = match command {
            OrderKind::RaiseLevel(_) => format!(": the format level is {}", current.level),
            _ => String::new(),
        };
        print(format_args!("configuration {}: this is in force already{detail}", current.number))?;
    } else {
        let order = Order { number: current.last_order + 1, command };
        let order = order.sign(&current, authority);
        let number = order.value.number;
        if let Err(reason) = order.check(&current) {
            let (n, f) = (current.n(), current.f);
            bail!("the order cannot be carried out: {reason} (now n = {n}, f = {f})");
        }
        if let OrderKind::SetMaster(master) = &order.value.command {
            delivery.await_successors(master).context("no order was sent")?;
        }
        let next = delivery.carry_out(&order)?;
        if !is_in_force(&order.value.command, &next) {
            bail!("another order took number {number} first: see `fl status`, then try again");
        }
        print_changes(&next)?;
        release_retired(&mut delivery, &current, &next);
    }
    // The file is read again, since it may have been edited during the wait.
    let lacks = "the order is in force, but cluster.toml lacks it: run this again";
    if let Some(edit) = args.edit(&Cluster::load(&cluster.path).context(lacks)?).context(lacks)? {
        edit.save().context(lacks)?;
        note_update(cluster);
    }
    Ok(())
}
