//! `fl admin recover`: inquire, say what would be trusted, freeze, sign once, and deliver.
//!
//! `protocol::disaster` decides everything. Each step may be repeated, so a run that was cut short is
//! finished by the next.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufReader, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use humantime::format_duration;

use super::{auditors, print_changes};
use crate::cli::frame::usage;
use crate::cli::output::note;
use crate::cli::survey::{Respondent, Survey};
use crate::config::{Cluster, Role};
use crate::durable;
use crate::proof::EvidenceFile;
use crate::protocol::disaster::{Inquest, Obstacle, Plan};
use crate::types::wire::{Message, RecoveryStep, Reply, Request, Testimony};
use crate::types::{Assurance, Committee, Level, Master, NewConfiguration, SecretKey};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

/// Restart a ledger that has lost more than f disks, or its master, from the survivors
///
/// First run `fl rejoin` for each lost disk, and start every process that can run. Without --yes this
/// only says what it would trust. It is refused while the master can close the configuration itself.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  fl admin --config ledger/cluster.toml recover --from p0,p1 --yes"
)]
pub struct Args {
    /// The members whose disks are intact and current. If there is none: an observer, or a player
    /// that was started from a copy
    #[arg(long, required = true, value_delimiter = ',', value_name = "NAME")]
    from: Vec<String>,
    /// All auditors from now on, if the master's keys are lost. See `fl admin list`
    #[arg(long, value_delimiter = ',', value_name = "NAME")]
    auditors: Vec<String>,
    /// How many of those may be byzantine
    #[arg(long, requires = "auditors")]
    t: Option<u16>,
    /// Carry it out. This cannot be undone, and every reader will see it
    #[arg(long)]
    yes: bool,
}

pub fn run(args: &Args, cluster: &Cluster, key: &SecretKey, timeout: Duration) -> Result<()> {
    args.from.iter().try_for_each(|name| cluster.replica(name).map(drop))?;
    let keys = std::slice::from_ref(key);
    let survey = Survey::new(cluster, cluster.hosts.iter(), keys, timeout.min(ANSWER_TIMEOUT));
    let mut recovery = Recovery { args, cluster, key, survey, timeout, since: Instant::now() };
    let found = recovery.inquire().context("nothing was changed")?;
    // The silent ones count as absent from here on. Each would cost a timeout at every step.
    recovery.survey.respondents.retain(|node| node.view.is_ok());
    let successor = match found {
        Found::Signed(successor) => {
            let number = successor.signed.configuration.number;
            note(format_args!(
                "{} holds a recovery that was signed earlier. It is sent again as it is, since a \
                 second one would fork the ledger",
                cluster.directory.recovery(number).display()
            ));
            confirm(args)?;
            *successor
        }
        Found::Plan(committee, master, plan) => {
            describe(&plan, &committee, &master, &args.from);
            recovery.note_horizon();
            confirm(args)?;
            let again = "the recovery has begun, and is not signed yet: run this again";
            recovery.sign(&committee, &master, &plan).context(again)?
        }
    };
    let next = recovery.deliver(successor)?;
    print_changes(&next)?;
    if !recovery.await_commit(&next) {
        note("warning: the ledger does not commit yet: `fl status` shows whom it waits for");
    }
    recovery.warn_of_few_copies(&next);
    Ok(())
}

fn confirm(args: &Args) -> Result<()> {
    if args.yes {
        Ok(())
    } else {
        Err(usage("nothing was changed: add --yes to recover like this"))
    }
}

fn describe(plan: &Plan, committee: &Committee, master: &Master, named: &[String]) {
    let number = committee.number;
    match plan.assurance {
        Assurance::FromCopy => note(format_args!(
            "This closes configuration {number} at the last commit that {} can prove.\n\
             WARNING: no member's disk has survived. Every later commit is LOST, even if it was \
             acknowledged, and its position will be used again.",
            named.join(" or ")
        )),
        _ => note(format_args!(
            "This closes configuration {number} at the longest chain that was voted by: {}.\n\
             It trusts that each is honest, and that its disk was never restored from a backup or a \
             snapshot.\nIf so, every commit of that configuration is kept.",
            committee.names(&plan.trusted)
        )),
    }
    if !plan.is_confirmed {
        note(format_args!(
            "WARNING: too few auditors with intact disks confirm that configuration {number} is \
             the latest. If the survivors have missed a later one, its commits are LOST."
        ));
    }
    let lists = [
        ("These get their new disks listed", &plan.rejoined),
        ("These cannot take part, and are suspended until they can", &plan.suspended),
        ("These cannot take part or be suspended, so the ledger will wait for them", &plan.awaited),
    ];
    for (what, players) in lists.into_iter().filter(|(_, players)| !players.is_empty()) {
        note(format_args!("{what}: {}.", committee.names(players)));
    }
    if *master != committee.master {
        note(format_args!("The master becomes {}, with t = {}.", master.names(), master.t));
    }
    if committee.level < Level::TWO {
        note("The format level rises to 2, which release 0.1 cannot follow.");
    }
}

enum Found {
    Signed(Box<NewConfiguration>),
    Plan(Committee, Master, Box<Plan>),
}

struct Recovery<'a> {
    args: &'a Args,
    cluster: &'a Cluster,
    key: &'a SecretKey,
    survey: Survey,
    /// Each step has this long.
    timeout: Duration,
    since: Instant,
}

impl Recovery<'_> {
    /// Changes nothing. Nodes that are still catching up get the whole timeout to do so.
    fn inquire(&mut self) -> Result<Found> {
        let mut noted = false;
        loop {
            let testimonies = self.ask(|_| RecoveryStep::Inquire)?;
            let committee = self.survey.lineage.latest().clone();
            ensure!(
                committee.authority == self.key.public(),
                "this key is the authority's no longer: get the current cluster.toml"
            );
            if let Some(successor) = self.signed_earlier(&committee)? {
                return Ok(Found::Signed(Box::new(successor)));
            }
            let (named, master) = (&self.args.from, self.master()?);
            let inquest = Inquest {
                committee: &committee,
                named,
                master: &master,
                testimonies: &testimonies,
            };
            let (plan, laggards) = (inquest.plan(), inquest.laggards().collect::<Vec<_>>());
            let awaited = match &plan {
                Err(Obstacle::Needless(_) | Obstacle::Refused(_)) => None,
                Err(Obstacle::Waiting(reason)) => Some(reason.clone()),
                Ok(_) if laggards.is_empty() => None,
                Ok(_) => Some(format!("these are catching up: {}", laggards.join(", "))),
            };
            let Some(reason) = awaited.filter(|_| self.pause()) else {
                return Ok(Found::Plan(committee, master, Box::new(plan?)));
            };
            if !std::mem::replace(&mut noted, true) {
                note(format_args!("waiting up to {}: {reason}", format_duration(self.timeout)));
            }
        }
    }

    /// A survivor that prunes, or has yet to fetch its history, proves more commits than it holds.
    fn note_horizon(&mut self) {
        let nodes = self.survey.respondents.iter_mut();
        let named = nodes.filter(|node| self.args.from.contains(&node.host().name));
        if let Some(horizon @ 1..) = named.filter_map(Respondent::horizon).min() {
            note(format_args!(
                "The named replicas hold the transactions only from position {horizon} on. Earlier \
                 ones keep their positions, but can be read only from an archive or a backup."
            ));
        }
    }

    /// A new disk goes on from a checkpoint, so at first only the survivors may hold the transactions.
    fn warn_of_few_copies(&mut self, next: &Committee) {
        let horizons = self.survey.with_each(|it| Some((it.horizon()?, it.host().name.clone())));
        let horizons: Vec<_> = horizons.into_iter().flatten().collect();
        let Some(&(least, _)) = horizons.iter().min() else { return };
        let holders: Vec<_> = horizons.iter().filter(|it| it.0 == least).map(|it| &*it.1).collect();
        if holders.len() <= next.f.into() {
            note(format_args!(
                "warning: so far the transactions from position {least} on are whole only at {}. \
                 Take a backup there, and keep it until `fl status` shows that others have them",
                holders.join(", ")
            ));
        }
    }

    fn master(&self) -> Result<Master> {
        let (Args { auditors: names, t, .. }, lineage) = (self.args, &self.survey.lineage);
        match names.is_empty() {
            true => Ok(lineage.latest().master.clone()),
            false => auditors::master(self.cluster, lineage, names, *t),
        }
    }

    fn signed_earlier(&self, committee: &Committee) -> Result<Option<NewConfiguration>> {
        let path = self.cluster.directory.recovery(committee.number + 1);
        let read = || match fs::File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            file => {
                let evidence = EvidenceFile::read(BufReader::new(file?), &self.survey.lineage)?;
                ensure!(
                    evidence.next.parent == *committee.hash(),
                    "it closes another configuration"
                );
                Ok(Some(evidence.successor))
            }
        };
        read().with_context(|| path.display().to_string())
    }

    /// Freezes the survivors and the auditors, and stores the successor before anyone sees it.
    fn sign(
        &mut self,
        committee: &Committee,
        master: &Master,
        shown: &Plan,
    ) -> Result<NewConfiguration> {
        let named = &self.args.from;
        let must_freeze =
            |name: &str| named.iter().any(|it| it == name) || committee.master.has(name);
        self.since = Instant::now();
        let order = loop {
            let testimonies = self.ask(|name| match must_freeze(name) {
                true => RecoveryStep::Freeze(*committee.hash()),
                false => RecoveryStep::Inquire,
            })?;
            let latest = self.survey.lineage.latest().number;
            ensure!(latest == committee.number, "the master has made configuration {latest}");
            let awaited =
                match (Inquest { committee, named, master, testimonies: &testimonies }).plan() {
                    Err(Obstacle::Waiting(reason)) => reason,
                    Err(obstacle) => bail!(obstacle),
                    Ok(plan)
                        if (plan.is_confirmed, &plan.trusted)
                            != (shown.is_confirmed, &shown.trusted) =>
                    {
                        "the nodes no longer answer as they did".to_owned()
                    }
                    Ok(Plan { order: Some(order), .. }) => break order,
                    Ok(_) => "a survivor or an auditor has not frozen".to_owned(),
                };
            ensure!(self.pause(), awaited);
        };
        let (successor, mut file) = (order.sign(committee, self.key)?, Vec::new());
        EvidenceFile::write(&mut file, self.survey.lineage.configurations(), &successor)?;
        let path = self.cluster.directory.recovery(committee.number + 1);
        // Never over another file, so that of two runs at once only one sends anything.
        durable::write_new(&path, &file, 0o644)
            .with_context(|| format!("cannot write {}", path.display()))?;
        note(format_args!("signed {}", path.display()));
        Ok(successor)
    }

    /// Until some replica has entered it. The others learn of it from that one.
    fn deliver(&mut self, successor: NewConfiguration) -> Result<Committee> {
        let (successor, number) = (Arc::new(successor), self.survey.lineage.latest().number + 1);
        self.since = Instant::now();
        loop {
            // A replica stops as soon as it holds a commit that this drops, so it may not answer.
            self.ask(|_| RecoveryStep::Enter(successor.clone())).ok();
            let replicas =
                self.survey.respondents.iter().filter(|it| it.host().role != Role::Auditor);
            let mut views = replicas.filter_map(|it| it.view.as_ref().ok());
            if let Ok(next) = self.survey.lineage.committee(number) {
                ensure!(
                    **next == successor.signed.configuration,
                    "the master has signed configuration {number} too, so the ledger has forked: \
                     stop all clients, and compare the players' ledgers"
                );
                if views.any(|view| view.configuration >= number) {
                    return Ok(next.clone());
                }
            }
            ensure!(
                self.pause(),
                "the recovery is signed, but no replica has taken it: run this again"
            );
        }
    }

    /// A commit shows that every member takes part.
    fn await_commit(&mut self, next: &Committee) -> bool {
        self.since = Instant::now();
        loop {
            let mut views = self.survey.respondents.iter().filter_map(|it| it.view.as_ref().ok());
            if views.any(|it| it.configuration >= next.number && it.committed.next > next.base.next)
            {
                return true;
            }
            if !self.pause() || self.survey.refresh().is_err() {
                return false;
            }
        }
    }

    /// Looks at the ledger, and then gives each node that answers its step.
    fn ask(
        &mut self,
        step: impl Fn(&str) -> RecoveryStep + Sync,
    ) -> Result<BTreeMap<String, Testimony>> {
        self.survey.refresh()?;
        let testimonies = self.survey.with_each(|node| {
            let name = node.host().name.clone();
            testimony(node, step(&name)).map(|testimony| (name, testimony))
        });
        Ok(testimonies.into_iter().flatten().collect())
    }

    /// False once the step's time is up.
    fn pause(&self) -> bool {
        super::pause(self.since, self.timeout)
    }
}

fn testimony(node: &mut Respondent, step: RecoveryStep) -> Option<Testimony> {
    node.view.as_ref().ok()?;
    let question = Message::Request(Request::Recovery(step));
    let answer = node.archive().ok()?.connection.ask(&question, |message| match message {
        Message::Reply(Reply::Testimony(testimony)) => Some(*testimony),
        _ => None,
    });
    answer.ok()
}
