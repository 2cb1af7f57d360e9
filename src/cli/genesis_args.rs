//! The flags that `fl init` and `fl assemble` share.

use std::time::Duration;

use super::output::{note, print};
use crate::config::{self, Cluster, DEFAULT_QUOTA, DEFAULT_WINDOW, Knobs, Terms};
use crate::service::Tuning;
use crate::text::units;
use crate::transport::Settings;
use crate::types::{CommitRule, Committee, Level, Quota};

/// Spelt as an `Option`, it would be an optional flag to clap.
type Patience = Option<Duration>;

#[derive(clap::Args)]
pub struct GenesisArgs {
    /// How many players may be byzantine [default: (players-3)/2, but 1 from 3 players on]
    #[arg(long)]
    f: Option<u16>,
    /// Each player's share of the ledger, such as 2,1,1,1,1 [default: equal]
    #[arg(long, value_delimiter = ',', value_name = "A,B,..")]
    shares: Vec<u32>,
    /// The most transactions in one batch of the largest share
    #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_QUOTA.transactions)]
    quota: u32,
    /// The most bytes in one batch of the largest share, such as 512KiB
    #[arg(long, value_name = "SIZE", default_value_t = DEFAULT_QUOTA.bytes, value_parser = units::size)]
    quota_bytes: u32,
    /// How many epochs a player may propose past its last commit
    #[arg(long, value_name = "EPOCHS", default_value_t = DEFAULT_WINDOW)]
    window: u16,
    /// two-round, or the paper's three-round
    #[arg(long, value_name = "RULE", default_value = "two-round", value_parser = config::commit_rule)]
    commit: CommitRule,
    /// How many auditors may be byzantine [default: as many as can be tolerated]
    #[arg(long)]
    t: Option<u16>,
    /// Take the paper's t+1 of 2t+1 auditors as the master, which is safe only while delta holds
    #[arg(long)]
    trust_delta: bool,
    /// The format level. Release 0.1 can run and read only a ledger of level 1
    #[arg(long, default_value_t = Level::LATEST, value_parser = config::level)]
    level: Level,
    /// The coarse bound on a message's delay
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = units::duration)]
    delta: Duration,
    /// How long a member may take beyond its round trip before the others go on without it, or off
    #[arg(long, value_name = "DURATION", default_value = "250ms", value_parser = config::patience)]
    patience: Patience,
    /// The largest IP packet to send
    #[arg(long, value_name = "BYTES", default_value_t = Settings::default().mtu)]
    mtu: u16,
}

impl GenesisArgs {
    pub fn into_terms(self) -> (Terms, Knobs) {
        let GenesisArgs { f, shares, window, commit, t, trust_delta, level, .. } = self;
        let quota = Quota { transactions: self.quota, bytes: self.quota_bytes };
        let mut knobs = Knobs::default();
        (knobs.tuning.delta, knobs.link.mtu) = (self.delta, self.mtu);
        knobs.tuning.patience = self.patience;
        (Terms { f, window, commit, shares, quota, t, trust_delta, level }, knobs)
    }
}

/// How many members may fail together: closing takes n−f statuses, and must leave 2f+1 members.
pub fn resilience(committee: &Committee) -> String {
    let (n, f) = (committee.n(), usize::from(committee.f));
    let spare = f.min(n - committee.min_members());
    let loss = match spare {
        0 => "the committee waits for any member that it loses".to_owned(),
        _ => format!("the committee can lose {spare} of its {n} members at once and go on"),
    };
    if spare == f {
        return loss;
    }
    format!("{loss}: riding out f = {f} at once takes 3f+1 = {} members", 3 * f + 1)
}

/// Says what was made, and what its terms imply that its maker may not expect.
pub fn announce(cluster: &Cluster) -> anyhow::Result<()> {
    let first = &cluster.genesis;
    let (n, f) = (first.n(), usize::from(first.f));
    let (m, t) = (first.master.auditors.len(), first.master.t);
    note(format_args!("note: {}", resilience(first)));
    if f == 0 {
        note("note: with f = 0, the ledger is safe only if every player is honest");
    } else if n < 2 * f + 3 {
        let room = match n - first.min_members() {
            0 => "no player can be suspended or expelled",
            _ => "only one player at a time can be suspended or expelled",
        };
        note(format_args!("note: {n} players are below the paper's 2f+3 = {}: {room}", 2 * f + 3));
    }
    if first.rule() != first.preferred_rule {
        note(format_args!("note: commits take three rounds below 3f+1 = {} players", 3 * f + 1));
    }
    let (tuning, usual) = (cluster.tuning, Tuning::default());
    if first.level == Level::ONE && tuning.patience != usual.patience {
        note("note: release 0.1 refuses `patience`: move it to the local.toml of the other hosts");
    }
    if m > 1 && t == 0 {
        note(format_args!("note: with t = 0, all {m} auditors are trusted"));
    }
    if first.master.trusts_delta {
        note("note: with --trust-delta, a message later than delta can fork the ledger");
    }
    let (path, ledger, rule) = (cluster.path.display(), first.ledger, first.rule().name());
    Ok(print(format_args!(
        "wrote {path}: ledger {ledger}, n = {n}, f = {f}, {rule}, m = {m}, t = {t}"
    ))?)
}
