//! From what the authority types to the command in its order.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::auditors;
use crate::cli::frame::usage;
use crate::config::{self, Cluster, Edit, Entry, Role};
use crate::proof::Lineage;
use crate::text::units;
use crate::types::{CommitRule, Committee, Level, OrderKind, Player, PlayerId, PublicKey, Quota};

#[derive(clap::Subcommand)]
pub enum OrderArgs {
    /// Admit a new player, which takes its seat once its replica has caught up
    #[command(after_help = "Example:\n  fl admin --config ledger/cluster.toml admit p5.entry.toml")]
    Admit {
        /// The file that `fl keygen player` wrote
        entry: PathBuf,
        #[command(flatten)]
        quota: QuotaFlags,
    },
    /// Remove a player for good
    #[command(after_help = "Example:\n  fl admin --config ledger/cluster.toml remove p4")]
    Remove {
        /// The player's name
        player: String,
    },
    /// Set every player's share
    #[command(after_help = "Examples:\n  \
        fl admin --config ledger/cluster.toml set-shares 2,1,1,1,1\n  \
        fl admin --config ledger/cluster.toml set-shares p0=2,p1=1,p2=1,p3=1,p4=1")]
    SetShares {
        /// One for each player that is not expelled or removed, by name or in the order of `fl status`
        #[arg(required = true, value_delimiter = ',', value_name = "[NAME=]SHARE", value_parser = share)]
        shares: Vec<(Option<String>, u32)>,
        #[command(flatten)]
        quota: QuotaFlags,
    },
    /// Replace a player's or an auditor's key
    #[command(
        after_help = "Example:\n  fl admin --config ledger/cluster.toml change-key p1 \"$KEY\""
    )]
    ChangeKey {
        /// The player's or auditor's name
        #[arg(value_name = "NAME")]
        player: String,
        /// What `fl keygen replacement` printed
        #[arg(value_name = "PUBLIC_KEY", value_parser = config::public_key)]
        new_key: PublicKey,
    },
    /// Set f, the window or the commit rule
    #[command(after_help = "Example:\n  fl admin --config ledger/cluster.toml set-terms --f 2")]
    SetTerms(TermsFlags),
    /// Say who the auditors are, and how many of them may be byzantine
    ///
    /// A newcomer must be in every host's cluster.toml (see `fl admin list`), and be running. An
    /// auditor that is left out exits by itself once the members need nothing more from it.
    #[command(
        after_help = "Example:\n  fl admin --config ledger/cluster.toml set-auditors a0,a1,a2,a3"
    )]
    SetAuditors {
        /// All of them, old and new
        #[arg(required = true, value_delimiter = ',', value_name = "NAME")]
        names: Vec<String>,
        /// How many may be byzantine [default: as now, or the most that a larger master allows]
        #[arg(long)]
        t: Option<u16>,
    },
    /// Replace the authority's own key. Only the new key can give orders afterwards
    #[command(
        after_help = "Example:\n  fl admin --config ledger/cluster.toml change-authority \"$KEY\""
    )]
    ChangeAuthority {
        /// What `fl keygen authority`, or `fl keygen replacement --name authority`, printed
        #[arg(value_name = "PUBLIC_KEY", value_parser = config::public_key)]
        new_key: PublicKey,
    },
    /// Raise the ledger's format level to this release's
    ///
    /// Every auditor and every player must run this release, and be up. Earlier releases, of
    /// clients and observers too, can no longer follow the ledger afterwards.
    #[command(after_help = "Example:\n  fl admin --config ledger/cluster.toml upgrade")]
    Upgrade,
}

#[derive(clap::Args)]
#[group(required = true)]
pub struct TermsFlags {
    /// How many members may be byzantine. The committee must have 2f+1
    #[arg(long)]
    f: Option<u16>,
    /// How many epochs a member may propose past its last commit, from 1 to 128
    #[arg(long, value_name = "EPOCHS")]
    window: Option<u16>,
    /// two-round or three-round
    #[arg(long, value_name = "RULE", value_parser = config::commit_rule)]
    commit: Option<CommitRule>,
}

#[derive(clap::Args)]
pub struct QuotaFlags {
    /// The most transactions in a batch: of a newcomer [default: the smallest quota now], or of
    /// the largest share [default: the largest now]
    #[arg(long, value_name = "COUNT")]
    quota: Option<u32>,
    /// The most bytes in such a batch, such as 512KiB
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    quota_bytes: Option<u32>,
}

impl QuotaFlags {
    fn over(&self, default: Option<Quota>) -> Quota {
        let default = default.unwrap_or(config::DEFAULT_QUOTA);
        Quota {
            transactions: self.quota.unwrap_or(default.transactions),
            bytes: self.quota_bytes.unwrap_or(default.bytes),
        }
    }
}

fn share(text: &str) -> Result<(Option<String>, u32), &'static str> {
    let (name, share) = text.split_once('=').map_or((None, text), |(name, it)| (Some(name), it));
    let share = share.trim().parse().map_err(|_| "a share is a whole number, as in 2 or p0=2")?;
    Ok((name.map(|name| name.trim().to_owned()), share))
}

impl OrderArgs {
    /// What `cluster.toml` must say once the order is in force.
    pub fn edit(&self, cluster: &Cluster) -> anyhow::Result<Option<Edit>> {
        Ok(match self {
            OrderArgs::Admit { entry, .. } => Some(Edit::add(cluster, &[newcomer(entry)?])?),
            OrderArgs::ChangeKey { player, new_key } => {
                Some(Edit::change_key(cluster, player, *new_key)?)
            }
            OrderArgs::ChangeAuthority { new_key } => {
                Some(Edit::change_authority(cluster, *new_key)?)
            }
            OrderArgs::Remove { .. }
            | OrderArgs::SetShares { .. }
            | OrderArgs::SetTerms(_)
            | OrderArgs::SetAuditors { .. }
            | OrderArgs::Upgrade => None,
        })
    }

    pub fn command(&self, cluster: &Cluster, lineage: &Lineage) -> anyhow::Result<OrderKind> {
        let current = lineage.latest();
        let quotas = || present(current).map(|(_, player)| player.nominal);
        Ok(match self {
            OrderArgs::Admit { entry, quota } => {
                let Entry { name, key, incarnation, .. } = newcomer(entry)?;
                if current.players.iter().any(|it| it.name == name && it.standing.is_gone()) {
                    let cure = "it needs a new name and a new key from `fl keygen player`";
                    return Err(usage(format_args!("{name} has left the ledger for good: {cure}")));
                }
                let quota = quota.over(quotas().min_by_key(|it| it.transactions));
                config::quotas(&[1], quota)?;
                OrderKind::Admit { name, key, incarnation: incarnation.unwrap_or_default(), quota }
            }
            OrderArgs::Remove { player } => OrderKind::Remove(named(current, player)?),
            OrderArgs::SetShares { shares, quota } => {
                let (players, shares) = assigned(current, shares)?;
                let largest = quota.over(quotas().max_by_key(|it| it.transactions));
                OrderKind::SetShares(
                    players.into_iter().zip(config::quotas(&shares, largest)?).collect(),
                )
            }
            OrderArgs::ChangeKey { player: name, new_key } if current.master.has(name) => {
                OrderKind::SetMaster(auditors::rekeyed(lineage, name, *new_key)?)
            }
            OrderArgs::ChangeKey { player, new_key } => {
                OrderKind::ChangeKey(named(current, player)?, *new_key)
            }
            OrderArgs::SetTerms(TermsFlags { f, window, commit }) => OrderKind::SetTerms {
                f: f.unwrap_or(current.f),
                window: window.unwrap_or(current.window),
                rule: commit.unwrap_or(current.preferred_rule),
            },
            OrderArgs::SetAuditors { names, t } => {
                OrderKind::SetMaster(auditors::master(cluster, lineage, names, *t)?)
            }
            OrderArgs::ChangeAuthority { new_key } => OrderKind::ChangeAuthority(*new_key),
            OrderArgs::Upgrade => OrderKind::RaiseLevel(Level::LATEST),
        })
    }
}

/// Whether `committee` is as `command` would have it.
pub fn is_in_force(command: &OrderKind, committee: &Committee) -> bool {
    let holds = |id, test: &dyn Fn(&Player) -> bool| committee.player(id).is_some_and(test);
    match command {
        OrderKind::Admit { name, key, .. } => {
            present(committee).any(|(_, player)| player.name == *name && player.key == *key)
        }
        OrderKind::Remove(id) => holds(*id, &|player| player.standing.is_gone()),
        OrderKind::SetShares(quotas) => {
            quotas.iter().all(|(id, quota)| holds(*id, &|player| player.nominal == *quota))
        }
        OrderKind::ChangeKey(id, key) => holds(*id, &|player| player.key == *key),
        OrderKind::RaiseLevel(level) => committee.level >= *level,
        OrderKind::SetTerms { f, window, rule } => {
            (committee.f, committee.window, committee.preferred_rule) == (*f, *window, *rule)
        }
        OrderKind::SetMaster(master) => committee.master == *master,
        OrderKind::ChangeAuthority(key) => committee.authority == *key,
    }
}

fn newcomer(path: &Path) -> anyhow::Result<Entry> {
    match <[Entry; 1]>::try_from(Entry::load(path)?) {
        Ok([entry]) if entry.role == Role::Player => Ok(entry),
        _ => Err(usage(format_args!(
            "{} must hold one [[player]]. An observer needs no order: copy its table into \
             cluster.toml, or use `fl admin list`",
            path.display()
        ))),
    }
}

fn present(committee: &Committee) -> impl Iterator<Item = (PlayerId, &Player)> {
    committee.roster().filter(|(_, player)| !player.standing.is_gone())
}

fn names(committee: &Committee) -> String {
    present(committee).map(|(_, player)| player.name.as_str()).collect::<Vec<_>>().join(", ")
}

fn named(committee: &Committee, name: &str) -> anyhow::Result<PlayerId> {
    let unknown = || usage(format_args!("no player is called `{name}`, only {}", names(committee)));
    committee.player_named(name).ok_or_else(unknown)
}

/// Shares mean something only beside each other, so every player must get one.
fn assigned(
    committee: &Committee,
    shares: &[(Option<String>, u32)],
) -> anyhow::Result<(Vec<PlayerId>, Vec<u32>)> {
    let everyone: BTreeSet<_> = present(committee).map(|(id, _)| id).collect();
    let players: Vec<_> = if shares.iter().all(|(name, _)| name.is_none()) {
        everyone.iter().copied().collect()
    } else {
        let names = shares.iter().filter_map(|(name, _)| name.as_deref());
        names.map(|name| named(committee, name)).collect::<Result<_, _>>()?
    };
    if shares.len() != everyone.len() || everyone != players.iter().copied().collect() {
        let names = names(committee);
        return Err(usage(format_args!("give one share to each of {names}, all by name or none")));
    }
    Ok((players, shares.iter().map(|(_, share)| *share).collect()))
}
