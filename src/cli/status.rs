//! `fl status`

mod report;
#[cfg(test)]
mod tests;
mod text;

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use report::{Report, Witness};

use super::survey::{Looking, Survey};
use super::{note, print};
use crate::config::Cluster;
use crate::text::units;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
/// So that the live view fits a screen.
const CHANGES_WATCHED: usize = 8;

/// Show the committee, each player's progress, what the ledger waits for, and its past changes
///
/// Configurations and their changes are verified. Progress is the word of whoever answered.
/// The exit status is 1 only if nobody did.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fl status --config ledger/cluster.toml --watch")]
pub struct Args {
    #[command(flatten)]
    looking: Looking,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Keep asking until interrupted
    #[arg(long)]
    watch: bool,
    /// The time between two looks
    #[arg(long, value_name = "DURATION", default_value = "1s", requires = "watch")]
    #[arg(value_parser = units::positive_duration)]
    interval: Duration,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (cluster, mut survey) = args.looking.open()?;
    if !args.watch {
        return show(&look(&cluster, &mut survey)?, args.json);
    }
    let redraws = !args.json && std::io::stdout().is_terminal();
    loop {
        let next = Instant::now() + args.interval;
        let report = look(&cluster, &mut survey);
        if !args.json {
            print(if redraws { CLEAR_SCREEN } else { "" })?;
        }
        match report {
            Ok(mut report) => {
                if redraws {
                    report.changes.drain(..report.changes.len().saturating_sub(CHANGES_WATCHED));
                }
                show(&report, args.json)?;
            }
            Err(error) => note(error),
        }
        std::thread::sleep(next.saturating_duration_since(Instant::now()));
    }
}

fn look(cluster: &Cluster, survey: &mut Survey) -> anyhow::Result<Report> {
    survey.refresh()?;
    let witnesses: Vec<_> = (survey.informants.iter())
        .map(|it| Witness { host: it.host(), view: it.view.as_ref().ok() })
        .collect();
    Report::new(cluster, &survey.lineage, &witnesses)
        .ok_or_else(|| anyhow::anyhow!("nobody answers"))
}

fn show(report: &Report, json: bool) -> anyhow::Result<()> {
    Ok(if json { print(serde_json::to_string(report)?) } else { print(report) }?)
}
