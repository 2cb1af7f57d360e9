use std::collections::BTreeMap;
use std::sync::Arc;

use super::{assert_every_byte_counts, assert_refused, four, signed_by, step, tip};
use crate::lab::fixture::{self, authority_key};
use crate::proof::Lineage;
use crate::protocol::disaster::{Inquest, Obstacle, Plan, RecoveryOrder};
use crate::protocol::sequencing::Committed;
use crate::types::wire::{Testimony, Witness};
use crate::types::{
    Assurance, AuditorId, Closing, Endorsement, Halt, Incarnation, Level, PlayerId, Rejoin, Seal,
    SignedConfiguration,
};

/// What the nodes of `four` say. At first p2 and p3 have new disks, and all auditors are frozen.
struct Answers(BTreeMap<String, Testimony>);

impl Answers {
    fn new() -> Answers {
        let new_disk = |id| {
            let rejoin = Rejoin { player: PlayerId(id), incarnation: Incarnation(2) };
            Witness::NewDisk(signed_by(&four(), id, rejoin))
        };
        let answers = Answers(BTreeMap::new()).with("p2", new_disk(2)).with("p3", new_disk(3));
        (0..4).fold(answers, |answers, id| answers.auditor(id, true, true))
    }

    fn with(mut self, name: &str, witness: Witness) -> Answers {
        let testimony = Testimony { configuration: *four().hash(), commit: None, witness };
        self.0.insert(name.to_owned(), testimony);
        self
    }

    fn without(mut self, name: &str) -> Answers {
        self.0.remove(name);
        self
    }

    fn auditor(self, id: u16, is_frozen: bool, vouches: bool) -> Answers {
        self.with(&format!("a{id}"), Witness::Auditor { is_frozen, is_closing: false, vouches })
    }

    fn voted(self, id: u16, variants: &[u8]) -> Answers {
        let steps: Vec<_> = variants.iter().map(|it| step(*it)).collect();
        let status = fixture::status(&four(), PlayerId(id), four().base, &steps);
        self.with(&format!("p{id}"), Witness::Member(Some(Box::new(status))))
    }

    fn copy(self, name: &str, variants: &[u8]) -> Answers {
        let mut answers = self.with(name, Witness::Copy);
        let commit = fixture::certificate(&four(), tip(&four(), variants));
        answers.0.get_mut(name).unwrap().commit = Some(Arc::new(commit));
        answers
    }

    fn plan(&self, named: &[&str]) -> Result<Plan, Obstacle> {
        let (committee, named) =
            (&four(), &named.iter().map(|it| (*it).to_owned()).collect::<Vec<_>>());
        Inquest { committee, named, master: &committee.master, testimonies: &self.0 }.plan()
    }

    #[track_caller]
    fn order(&self, named: &[&str]) -> RecoveryOrder {
        self.plan(named).unwrap().order.unwrap()
    }

    #[track_caller]
    fn is_stopped(&self, named: &[&str], words: &str) {
        let obstacle = self.plan(named).unwrap_err().to_string();
        assert!(obstacle.contains(words), "{obstacle}");
    }
}

#[test]
fn a_recovery_closes_at_the_longest_voted_chain_and_only_the_authority_signs_it() {
    let (first, order) =
        (four(), Answers::new().voted(0, &[1]).voted(1, &[1, 2]).order(&["p0", "p1"]));
    let successor = order.sign(&first, &authority_key()).unwrap();
    let next = successor.check(&first).unwrap();
    assert_eq!((next.base, next.level), (tip(&first, &[1, 2]), Level::TWO));
    assert_eq!(
        (next.recovery(), next.players[3].incarnation),
        (Some(Assurance::Complete), Incarnation(2))
    );
    assert_every_byte_counts(&successor, |it| it.check(&first).is_ok());

    let mut by_the_master = successor.signed.clone();
    let subject = SignedConfiguration::subject(0, next.hash());
    let endorse = |id| Endorsement::new(&subject, &first, id, &fixture::auditor_key(id));
    by_the_master.endorsements = first.master.ids().map(endorse).collect();
    assert_refused(by_the_master.check(&first), "not signed by this ledger's authority");
    let forged = order.sign(&first, &fixture::auditor_key(AuditorId(0))).unwrap();
    assert_refused(forged.check(&first), "not signed by this ledger's authority");

    let short = RecoveryOrder { tip: tip(&first, &[1]), ..order.clone() };
    assert_refused(short.judge(&first), "where its survivors voted");
    let findings = fixture::closing(&first, first.base, PlayerId(2)).findings;
    let closing = Closing { findings, ..order.closing.clone() };
    assert_refused(RecoveryOrder { closing, ..order }.judge(&first), "not lost disks");
}

#[test]
fn survivors_that_disagree_or_lack_a_commit_are_refused() {
    let parted = Answers::new().voted(0, &[1, 3]).voted(1, &[1, 2, 2]);
    parted.is_stopped(&["p0", "p1"], "p0 has voted for another chain");
    assert_eq!(parted.order(&["p0"]).tip, tip(&four(), &[1, 3]));
    Answers::new().voted(0, &[1]).copy("o0", &[1, 2]).is_stopped(&["p0"], "o0 holds a commit");
    Answers::new().voted(0, &[1]).is_stopped(&["p0", "p1"], "p1 does not answer");
}

#[test]
fn a_copy_is_the_last_resort_and_a_replica_that_is_ahead_of_it_halts() {
    let first = four();
    Answers::new().voted(0, &[1]).copy("o0", &[1]).is_stopped(&["o0"], "so name them");
    let order = Answers::new().copy("o0", &[1]).order(&["o0"]);
    assert_eq!((order.assurance, order.tip), (Assurance::FromCopy, tip(&first, &[1])));

    let seal = Seal::Closed(Arc::new(order.sign(&first, &authority_key()).unwrap()));
    let commit = Arc::new(fixture::certificate(&first, tip(&first, &[1, 2])));
    let ahead = Committed { committee: &first, commit: Some(&commit) };
    assert!(matches!(ahead.check_against(&seal), Err(Halt::Fork(_))));
}

#[test]
fn it_is_complete_only_once_a_quorum_is_frozen_and_vouches() {
    let survivor = || Answers::new().voted(0, &[1]);
    assert_eq!(survivor().without("a0").order(&["p0"]).assurance, Assurance::Complete);
    let forgetful = survivor().without("a0").auditor(1, true, false);
    assert_eq!(forgetful.order(&["p0"]).assurance, Assurance::Unconfirmed);
    for unfrozen in [
        survivor().without("a0").auditor(1, false, true),
        survivor().with("p0", Witness::Member(None)),
    ] {
        assert_eq!(unfrozen.plan(&["p0"]).unwrap().order, None);
    }
}

#[test]
fn it_is_refused_while_the_master_could_close_or_could_not_afterwards() {
    let member = |answers: Answers, name| answers.with(name, Witness::Member(None));
    let three = ["p0", "p1", "p2"].into_iter().fold(Answers::new(), member);
    let running = (0..4).fold(three, |answers, id| answers.auditor(id, false, true));
    running.is_stopped(&["p0"], "an ordinary closing is possible, so");
    running.without("a0").without("a1").is_stopped(&["p0"], "possible once 3 of the auditors run");

    let two_away = Answers::new().voted(0, &[]).without("p2");
    let plan = two_away.plan(&["p0"]).unwrap();
    assert_eq!((plan.suspended, plan.awaited), (vec![PlayerId(1)], vec![PlayerId(2)]));
    two_away.without("p3").is_stopped(&["p0"], "start 1 more of p1, p2, p3");
}

#[test]
fn a_reader_that_knows_of_a_recovery_refuses_a_commit_that_it_dropped() {
    let (first, epoch) = (four(), vec![fixture::batch(0, &[b"lost"]); 4]);
    let (lost, mut lineage) = (fixture::block(&first, first.base, &[epoch]), Lineage::from(&first));
    lineage.check(&lost).unwrap();
    let order = Answers::new().with("o0", Witness::Copy).order(&["o0"]);
    lineage.extend(&order.sign(&first, &authority_key()).unwrap().signed).unwrap();
    assert_refused(lineage.check(&lost), "conflicts with the closing");
}
