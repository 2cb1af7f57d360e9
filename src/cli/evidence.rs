//! `fl evidence`

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail};

use super::frame::usage;
use super::output::print;
use super::survey::{Respondent, SurveyArgs};
use crate::config::Role;
use crate::proof::{EVIDENCE_FILE, EvidenceFile, Lineage};
use crate::text::safe;
use crate::types::wire::Locator;
use crate::types::{Committee, NewConfiguration, Seal};

/// Save why a configuration was made, as a file that `fl verify` checks and explains offline
#[derive(clap::Args)]
#[command(after_help = "Example:\n  \
    fl evidence --config ledger/cluster.toml --configuration 1 --out change-1.evidence\n  \
    fl verify --config ledger/cluster.toml --evidence change-1.evidence")]
pub struct Args {
    #[command(flatten)]
    survey: SurveyArgs,
    /// The configuration that the change led to, as `fl status` lists it [default: the newest]
    #[arg(long, value_name = "NUMBER")]
    configuration: Option<u64>,
    /// The file to make. It replaces only earlier evidence
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (cluster, mut survey) = args.survey.open()?;
    EVIDENCE_FILE.check(&args.out).map_err(usage)?;
    survey.refresh()?;
    let newest = survey.lineage.latest().number;
    let number = args.configuration.unwrap_or(newest);
    if !(1..=newest).contains(&number) {
        bail!("no change led to configuration {number}: the ledger has had {newest} so far");
    }
    let parent = survey.lineage.committee(number - 1)?.clone();
    let serves = |it: &&mut Respondent| it.host().role != Role::Auditor && it.view.is_ok();
    let successor = (survey.respondents.iter_mut().filter(serves))
        .find_map(|replica| successor(replica, &mut survey.lineage, &parent))
        .with_context(|| {
            format!(
                "no replica that this key may ask has the block that closes configuration {}: \
                 try when one is running and has caught up",
                parent.number
            )
        })?;
    let mut file = Vec::new();
    EvidenceFile::write(&mut file, survey.lineage.configurations(), &successor)?;
    let evidence = EvidenceFile::read(&file[..], &cluster.trusted)?;
    EVIDENCE_FILE.write(&args.out, &file)?;
    let path = safe(&args.out.to_string_lossy());
    Ok(print(format_args!("wrote {path}. {}", evidence.explain()))?)
}

/// The successor of `parent`, if the replica has a valid one.
fn successor(
    replica: &mut Respondent,
    lineage: &mut Lineage,
    parent: &Committee,
) -> Option<Arc<NewConfiguration>> {
    let closing = Locator::closing(parent.number);
    let blocks = replica.archive().and_then(|archive| archive.blocks(lineage, closing));
    match blocks.inspect_err(|error| tracing::warn!("{error}")).ok()?.into_iter().next()?.seal {
        Seal::Closed(successor) => successor.check(parent).is_ok().then_some(successor),
        Seal::Commit(_) => None,
    }
}
