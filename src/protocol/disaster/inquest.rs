//! From what the nodes tell the authority to its order, or to the reason why there is none.

use std::collections::BTreeMap;

use super::RecoveryOrder;
use crate::types::wire::{Testimony, Witness};
use crate::types::{
    Assurance, Closing, Committee, Finding, Master, PlayerId, Signed, Standing, Status, Tip,
};

/// One look at a ledger that is to be recovered.
pub struct Inquest<'a> {
    /// The newest configuration that anyone can prove.
    pub committee: &'a Committee,
    /// The replicas that the authority trusts.
    pub named: &'a [String],
    /// The master that is to follow.
    pub master: &'a Master,
    /// Of the nodes that answer, by name.
    pub testimonies: &'a BTreeMap<String, Testimony>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("an ordinary closing is possible{0}")]
    Needless(String),
    #[error("{0}")]
    Refused(String),
    /// It may go away as nodes start and catch up.
    #[error("{0}")]
    Waiting(String),
}

/// What a recovery would do.
#[derive(Clone, Debug)]
pub struct Plan {
    pub assurance: Assurance,
    /// Whether enough auditors vouch that the master has signed no successor.
    pub is_confirmed: bool,
    pub trusted: Vec<PlayerId>,
    pub rejoined: Vec<PlayerId>,
    pub suspended: Vec<PlayerId>,
    /// The absent members that there is no room to suspend.
    pub awaited: Vec<PlayerId>,
    /// None until the trusted members and the auditors are frozen.
    pub order: Option<RecoveryOrder>,
}

/// How many auditors of the closing configuration say what.
#[derive(Default)]
struct Auditors {
    working: usize,
    closing: usize,
    frozen: usize,
    vouching: usize,
    frozen_and_vouching: usize,
}

impl Inquest<'_> {
    pub fn plan(&self) -> Result<Plan, Obstacle> {
        let (committee, auditors) = (self.committee, self.auditors());
        let members = || committee.members().iter().copied();
        let is_able = |id| matches!(self.witness(committee.name(id)), Some(Witness::Member(_)));
        let able: Vec<_> = members().filter(|id| is_able(*id)).collect();
        self.check_needed(&able, &auditors)?;
        self.check_present()?;
        let trusted = self.trusted(&able)?;
        let (rejoined, findings): (Vec<_>, _) = self.rejoins().unzip();
        let absent = members().filter(|id| !able.contains(id) && !rejoined.contains(id));
        let (suspended, awaited) = self.make_room(absent.collect())?;

        let is_confirmed = self.rules_out_a_successor(auditors.vouching);
        let assurance = match is_confirmed {
            _ if trusted.is_empty() => Assurance::FromCopy,
            true => Assurance::Complete,
            false => Assurance::Unconfirmed,
        };
        let is_master_frozen = match is_confirmed {
            true => self.rules_out_a_successor(auditors.frozen_and_vouching),
            false => auditors.working <= committee.master.t.into(),
        };
        let statuses: Option<Vec<_>> = trusted.iter().map(|id| self.status(*id)).collect();
        let mut order = None;
        if let Some(statuses) = statuses {
            let closing = Closing { findings, statuses };
            let (tip, absent) = (self.closing_point(&closing)?, suspended.clone());
            let master = self.master.clone();
            order = is_master_frozen.then_some(RecoveryOrder {
                closing,
                tip,
                assurance,
                absent,
                master,
            });
        }
        Ok(Plan { assurance, is_confirmed, trusted, rejoined, suspended, awaited, order })
    }

    /// The nodes that answer from another configuration, and so count as absent.
    pub fn laggards(&self) -> impl Iterator<Item = &str> {
        let has_left = |name: &str| {
            let player = self.committee.players.iter().find(|it| it.name == name);
            player.is_some_and(|it| it.standing.is_gone())
        };
        let names = self.testimonies.keys().map(String::as_str);
        names.filter(move |name| self.witness(name).is_none() && !has_left(name))
    }

    fn testimony(&self, name: &str) -> Option<&Testimony> {
        self.testimonies.get(name).filter(|it| it.configuration == *self.committee.hash())
    }

    fn witness(&self, name: &str) -> Option<&Witness> {
        self.testimony(name).map(|it| &it.witness)
    }

    fn auditors(&self) -> Auditors {
        let mut count = Auditors::default();
        for auditor in &self.committee.master.auditors {
            if let Some(&Witness::Auditor { is_frozen, is_closing, vouches }) =
                self.witness(&auditor.name)
            {
                count.working += usize::from(!is_frozen);
                count.closing += usize::from(is_closing);
                count.frozen += usize::from(is_frozen);
                count.vouching += usize::from(vouches);
                count.frozen_and_vouching += usize::from(is_frozen && vouches);
            }
        }
        count
    }

    /// Whether the other auditors are no quorum, even with t of the `vouching` ones.
    fn rules_out_a_successor(&self, vouching: usize) -> bool {
        let master = &self.committee.master;
        master.auditors.len() - vouching + usize::from(master.t) < master.quorum()
    }

    fn check_needed(&self, able: &[PlayerId], auditors: &Auditors) -> Result<(), Obstacle> {
        let (committee, quorum) = (self.committee, self.committee.master.quorum());
        let needed = committee.n() - usize::from(committee.f);
        let have_disks = format!(
            "{} answer from their listed disks, and closing a configuration takes n-f = {needed}",
            committee.names(able)
        );
        // A recovery that has frozen someone must be finished: the master may have no grounds to close.
        let is_frozen =
            |name: &String| matches!(self.witness(name), Some(Witness::Member(Some(_))));
        let is_stranded =
            auditors.working >= quorum && auditors.closing == 0 && self.named.iter().any(is_frozen);
        if able.len() < needed || auditors.frozen > 0 || is_stranded {
            Ok(())
        } else if auditors.working >= quorum {
            Err(Obstacle::Needless(format!(
                ", so the master needs no help: {have_disks}. Run \
                 `fl rejoin` for each lost disk, and see `fl status`"
            )))
        } else if *self.master == committee.master {
            Err(Obstacle::Needless(format!(
                " once {quorum} of the auditors run: {have_disks}. \
                 Start them, after `fl rejoin` if their disks are lost. If their keys are lost \
                 too, name new ones with --auditors"
            )))
        } else {
            Ok(())
        }
    }

    /// The named replicas must be here, and so must the new auditors.
    fn check_present(&self) -> Result<(), Obstacle> {
        let auditors = self.master.auditors.iter().map(|auditor| &auditor.name);
        let newcomers = auditors.filter(|name| !self.committee.master.has(name));
        let mut needed = self.named.iter().chain(newcomers);
        let Some(name) = needed.find(|name| self.witness(name).is_none()) else { return Ok(()) };
        Err(Obstacle::Waiting(match self.testimonies.contains_key(name) {
            true => format!("{name} has not reached configuration {}", self.committee.number),
            false => format!("{name} does not answer: start it, on this release"),
        }))
    }

    /// The named members. Any other named replica has only a copy to offer.
    fn trusted(&self, able: &[PlayerId]) -> Result<Vec<PlayerId>, Obstacle> {
        let committee = self.committee;
        let is_named = |id: &PlayerId| self.named.iter().any(|name| name == committee.name(*id));
        let is_sound =
            |id: &PlayerId| committee.player(*id).is_some_and(|it| it.standing == Standing::Member);
        let (trusted, others): (Vec<_>, Vec<_>) = able.iter().partition(|id| is_named(id));
        if let Some(cheat) = trusted.iter().find(|id| !is_sound(id)) {
            let cheat = committee.name(*cheat);
            return Err(Obstacle::Refused(format!("{cheat} is a proved cheat: do not name it")));
        }
        // Those hold more than any copy, and might still commit past it.
        if trusted.is_empty() && !others.is_empty() {
            return Err(Obstacle::Refused(format!(
                "no named replica is a member with its listed disk. These are, so name them, or \
                 stop them if you do not trust them: {}",
                committee.names(&others)
            )));
        }
        Ok(trusted)
    }

    fn rejoins(&self) -> impl Iterator<Item = (PlayerId, Finding)> {
        self.committee.roster().filter_map(|(id, player)| {
            let Witness::NewDisk(rejoin) = self.witness(&player.name)? else { return None };
            let finding = Finding::Rejoin(rejoin.clone());
            (rejoin.value.player == id && finding.check(self.committee).is_ok())
                .then_some((id, finding))
        })
    }

    /// Who is suspended, and who keeps a seat. The master must be able to close the successor.
    fn make_room(&self, absent: Vec<PlayerId>) -> Result<(Vec<PlayerId>, Vec<PlayerId>), Obstacle> {
        let (committee, f) = (self.committee, usize::from(self.committee.f));
        let (mut suspended, mut awaited) = (Vec::new(), Vec::new());
        for &id in &absent {
            let has_room = committee.n() - suspended.len() > committee.min_members();
            let is_sound = committee.player(id).is_some_and(|it| it.standing == Standing::Member);
            if has_room && is_sound { suspended.push(id) } else { awaited.push(id) }
        }
        if awaited.len() <= f {
            return Ok((suspended, awaited));
        }
        Err(Obstacle::Waiting(format!(
            "too few members could go on: start {} more of {}, after `fl rejoin` if its disk is \
             lost, and let it catch up",
            awaited.len() - f,
            committee.names(&absent)
        )))
    }

    fn status(&self, member: PlayerId) -> Option<Signed<Status>> {
        let Witness::Member(Some(status)) = self.witness(self.committee.name(member))? else {
            return None;
        };
        let is_own = status.check(self.committee).is_ok_and(|it| it.player == member);
        is_own.then(|| Signed::clone(status))
    }

    fn proved_commit(&self, name: &str) -> Option<Tip> {
        let commit = self.testimony(name)?.commit.as_ref()?;
        commit.check_commit(self.committee).is_ok().then_some(commit.tip)
    }

    /// The end of the longest voted chain, or else of the longest named copy.
    fn closing_point(&self, closing: &Closing) -> Result<Tip, Obstacle> {
        let committee = self.committee;
        let copies = || self.named.iter().filter_map(|name| self.proved_commit(name)).max();
        let tip = closing.longest_voted(committee).or_else(copies).unwrap_or(committee.base);
        let chains = || closing.statuses.iter().map(|it| it.value.chain(committee));
        let kept = chains().find(|chain| tip.is_on(chain)).unwrap_or_else(|| vec![tip]);
        let is_dropped = |end: &Tip| end.next >= kept[0].next && !end.is_on(&kept);
        let ends = closing.statuses.iter().zip(chains());
        if let Some((status, _)) =
            ends.into_iter().find(|(_, it)| it.last().is_some_and(is_dropped))
        {
            return Err(Obstacle::Refused(format!(
                "{} has voted for another chain than the longest: name only survivors that agree",
                committee.name(status.value.player)
            )));
        }
        let mut names = self.testimonies.keys();
        match names.find(|name| self.proved_commit(name).as_ref().is_some_and(is_dropped)) {
            Some(name) => Err(Obstacle::Refused(format!(
                "{name} holds a commit that the named replicas lack: recover from {name} instead"
            ))),
            None => Ok(tip),
        }
    }
}
