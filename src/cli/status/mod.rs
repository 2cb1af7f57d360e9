//! `fl status`: `report` merges the answers, `health` judges them, and `text` lays them out.

mod health;
mod report;
#[cfg(test)]
mod tests;
mod text;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use humantime::format_duration;
use report::{Observation, StatusReport};

use super::output::{clear_screen, note, print, print_as};
use super::survey::{Survey, SurveyArgs};
use crate::config::Cluster;
use crate::runtime::wait_for_hang_up;
use crate::text::units;

const DEFAULT_WAIT: Duration = Duration::from_secs(30);
const WAIT_PAUSE: Duration = Duration::from_millis(200);
/// So that the live view fits a screen.
const CHANGES_WATCHED: usize = 8;

/// Show the committee, each player's progress, what the ledger waits for, and its past changes
///
/// Configurations and their changes are verified. Progress is the word of whoever answered.
/// Without --wait, the exit status is 1 only if nobody did.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fl status --config ledger/cluster.toml --watch\n  \
    fl status --config ledger/cluster.toml --wait --timeout 2m")]
pub struct Args {
    #[command(flatten)]
    survey: SurveyArgs,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Keep asking until interrupted
    #[arg(long)]
    watch: bool,
    /// Wait until the ledger is healthy, or exit with 1 and say why after --timeout (here 30s)
    ///
    /// Healthy means: every player that was not removed or expelled is a member in good standing
    /// and is up; no auditor is DOWN; the members and auditors that answer are in the newest
    /// configuration and have a link to every member; and the ledger is in normal mode, is not
    /// frozen, and neither waits for nor needs anything. Observers do not count.
    #[arg(long, conflicts_with = "watch")]
    wait: bool,
    /// The time between two looks
    #[arg(long, value_name = "DURATION", default_value = "1s", requires = "watch")]
    #[arg(value_parser = units::positive_duration)]
    interval: Duration,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.wait {
        return wait(&args);
    }
    let (cluster, mut survey) = args.survey.open()?;
    if !args.watch {
        return print_as(args.json, &look(&cluster, &mut survey)?);
    }
    let redraws = !args.json && io::stdout().is_terminal();
    loop {
        let start = Instant::now();
        let report = look(&cluster, &mut survey);
        if redraws {
            clear_screen()?;
        }
        match report {
            Ok(mut report) => {
                if redraws {
                    report.changes.drain(..report.changes.len().saturating_sub(CHANGES_WATCHED));
                }
                print_as(args.json, &report)?;
                if !redraws && !args.json {
                    print("")?;
                }
            }
            Err(error) => note(error),
        }
        wait_for_hang_up(&io::stdout(), args.interval.saturating_sub(start.elapsed()))?;
    }
}

fn wait(args: &Args) -> anyhow::Result<()> {
    let (start, limit) = (Instant::now(), args.survey.timeout.unwrap_or(DEFAULT_WAIT));
    let (cluster, mut survey) = args.survey.open_to_repeat(limit)?;
    let last = loop {
        match look(&cluster, &mut survey) {
            Ok(report) if report.problems.is_empty() => return print_as(args.json, &report),
            last if start.elapsed() + WAIT_PAUSE >= limit => break last,
            _ => std::thread::sleep(WAIT_PAUSE),
        }
    };
    let why = match last {
        Ok(report) => {
            // A closed pipe must not turn this failure into a quiet success.
            print_as(args.json, &report).ok();
            report.problems.join("; ")
        }
        Err(silence) => silence.to_string(),
    };
    bail!("the ledger is not healthy after {}: {why}", format_duration(limit))
}

fn look(cluster: &Cluster, survey: &mut Survey) -> anyhow::Result<StatusReport> {
    survey.refresh()?;
    let states = survey.with_each(|respondent| (respondent.is_up(), respondent.horizon()));
    let observations: Vec<_> = (survey.respondents.iter().zip(states))
        .map(|(it, (is_up, horizon))| Observation {
            host: it.host(),
            view: it.view.as_ref().ok(),
            is_up,
            horizon,
        })
        .collect();
    health::assess(cluster, &survey.lineage, &observations).context("nobody answers")
}
