//! `fl-replica` and `fl-master` with `--misbehave`. Without that flag they run no code of the lab.

use anyhow::Result;

use crate::cli::frame::{Run, usage};
use crate::cli::{master, replica};
use crate::lab::misbehave::{AuditorMisbehaviour, Misbehaviour, WrappedAuditor, WrappedReplica};

// A doc comment on these two would replace the summary in the product's help.
#[derive(clap::Args)]
pub struct ReplicaArgs {
    #[command(flatten)]
    honest: replica::Args,
    /// For experiments: silent, equivocate, false-vote, withhold:NAME, frame:NAME, over-quota,
    /// malformed, slow:RATE, lie-status, forge-read, withhold-relay, arbitrary, delay:DURATION,
    /// last-moment, master-only, bursts, come-and-go, flood:NAME or untimed:RATE
    #[arg(long, value_name = "KIND")]
    misbehave: Option<Misbehaviour>,
}

#[derive(clap::Args)]
pub struct MasterArgs {
    #[command(flatten)]
    honest: master::Args,
    /// For experiments: silent, equivocate, late or accuse:NAME
    #[arg(long, value_name = "KIND")]
    misbehave: Option<AuditorMisbehaviour>,
}

impl Run for ReplicaArgs {
    fn run(self) -> Result<()> {
        let Some(kind) = self.misbehave else { return self.honest.run() };
        replica::serve(self.honest, |replica, key| {
            WrappedReplica::new(replica, key, Some(&kind)).map_err(usage)
        })
    }

    fn is_server(&self) -> bool {
        true
    }
}

impl Run for MasterArgs {
    fn run(self) -> Result<()> {
        let Some(kind) = self.misbehave else { return self.honest.run() };
        master::serve(self.honest, |auditor, key, delta| {
            WrappedAuditor::new(auditor, key, delta, Some(&kind)).map_err(usage)
        })
    }

    fn is_server(&self) -> bool {
        true
    }
}
