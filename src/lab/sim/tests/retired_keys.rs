//! What a false source can do with keys that the ledger has retired, or with true blocks.

use std::sync::Arc;

use super::*;
use crate::lab::sim::cluster::{Disaster, MasterFate};
use crate::lab::sim::setup::{auditor_key, authority_key, master, second_authority_key};
use crate::protocol::disaster::RecoveryOrder;
use crate::types::store;
use crate::types::wire::{Answer, Gap, Locator, Query, Reply, Request};
use crate::types::{
    Assurance, AuditorId, BatchDigest, Block, Closing, Configuration, Endorsement, Epoch, Finding,
    Hash, NewConfiguration, Order, Owed, Point, Position, Record, Seal, Signed,
    SignedConfiguration, Step, Verdict,
};

/// Four correct members, and a byzantine observer on host 4.
fn with_false_source() -> Setup {
    with_byzantine(untimed(Setup { observers: 1, ..Setup::new(4, 1) }), 4, Deviation::Selective)
}

/// The blocks of configuration 0, as p0 has stored them.
fn first_blocks(cluster: &mut Cluster) -> Vec<Block> {
    let (reader, from) =
        (cluster.world.peer(1), Locator::Epoch { configuration: 0, epoch: Epoch(0) });
    let Some(Process::Replica(player)) = cluster.world.node_mut(0) else { unreachable!() };
    let read = store::Request::Read { reader, query: Query::Blocks { from, wait: false } };
    let Ok(Some(store::Response::Read { answers, .. })) = player.store.apply(read) else {
        unreachable!()
    };
    let Answer::Blocks { blocks, .. } = &answers[0] else { unreachable!() };
    blocks.iter().filter(|block| block.configuration == 0).cloned().collect()
}

/// Starts p3 on its new disk, and has it jump. From then on, true answers about configuration 0 are
/// late, so that each source gets its turn.
fn jump_and_delay_all_but(cluster: &mut Cluster, lie: &[Block]) -> CheckResult {
    let (nodes, lie) = (hosts(0..cluster.setup.auditor_hosts().end), lie.to_vec());
    cluster.hold(1, &nodes, &[3], |it| matches!(it, Message::Answer(Answer::Body { .. })));
    cluster.restart(3)?;
    cluster.wait_for("the jump", |cluster| cluster.stats.jumped.contains(&3))?;
    cluster.world.release(1, false);
    cluster.hold(2, &nodes, &[3], move |message| {
        matches!(message, Message::Answer(Answer::Blocks {
            from: Locator::Epoch { configuration: 0, .. }, blocks, ..
        }) if *blocks != lie)
    });
    Ok(())
}

/// For 8Δ, `liar` answers each question about configuration 0 with `lie`. Then all is timely again.
fn answer_with(cluster: &mut Cluster, liar: Host, lie: &[Block]) -> CheckResult {
    cluster.stats.recording = Some(Vec::new());
    for _ in 0..400 {
        cluster.run_for(cluster.delta() / 50)?;
        for message in cluster.stats.recording.replace(Vec::new()).unwrap() {
            if let Message::Query(Query::Blocks { from, .. }) = message
                && matches!(from, Locator::Epoch { configuration: 0, .. })
            {
                let answer = Answer::Blocks { from, blocks: lie.to_vec(), more: false };
                cluster.smuggle(liar, 3, Message::Answer(answer));
            }
        }
    }
    cluster.stats.recording = None;
    cluster.world.release(2, false);
    Ok(())
}

/// An order that closes `committee` after so many empty epochs.
fn recovery_after_empty_epochs(committee: &Committee, epochs: usize) -> RecoveryOrder {
    let steps = vec![Step::of(&vec![BatchDigest::default(); committee.n()]); epochs];
    RecoveryOrder {
        closing: Closing { findings: Vec::new(), statuses: Vec::new() },
        tip: committee.base.along(committee.hash(), &steps).pop().unwrap(),
        assurance: Assurance::FromCopy,
        absent: Vec::new(),
        master: committee.master.clone(),
    }
}

/// A recovery of configuration 0 by the first authority's key, by which all its epochs were empty.
fn empty_past(cluster: &Cluster) -> Vec<Block> {
    let genesis = cluster.hosts.genesis();
    let epochs = cluster.checker.history.committees()[1].base.next.0 as usize + 1;
    let order = recovery_after_empty_epochs(genesis, epochs);
    let seal = Seal::Closed(Arc::new(order.sign(genesis, authority_key()).unwrap()));
    vec![Block { configuration: 0, start: genesis.base, filled: Vec::new(), seal }]
}

#[test]
fn a_retired_authority_cannot_rewrite_the_history_behind_a_checkpoint() {
    story(with_false_source(), |cluster| {
        cluster.grow(0, 3, 10)?;
        cluster.carry_out(OrderKind::ChangeAuthority(second_authority_key().public()))?;
        cluster.crash(3);
        cluster.replace_disk(3)?;
        cluster.grow(0, 3, 10)?;
        let lie = empty_past(cluster);
        jump_and_delay_all_but(cluster, &lie)?;
        answer_with(cluster, 4, &lie)?;
        cluster.settles()
    });
}

#[test]
fn a_retired_authority_cannot_have_a_session_committed_twice() {
    story(with_false_source(), |cluster| {
        cluster.world.hold(0, |from, _, parcel| {
            let message = Message::decode(parcel.joined());
            from == 3 && matches!(message, Ok(Message::Reply(Reply::Committed(_))))
        });
        cluster.submit(3, 5, 10);
        cluster.wait_for("their commit", |cluster| cluster.committed_by(PlayerId(3)) == 5)?;
        cluster.crash(3);
        cluster.world.release(0, false);
        cluster.replace_disk(3)?;
        cluster.carry_out(OrderKind::ChangeAuthority(second_authority_key().public()))?;
        cluster.grow(0, 3, 10)?;
        let lie = empty_past(cluster);
        jump_and_delay_all_but(cluster, &lie)?;
        // By then it has its seat, and searches for the session in place of filling its hole.
        cluster.run_for(6 * cluster.delta())?;
        let mut is_told = false;
        cluster.stats.recording = Some(Vec::new());
        for _ in 0..400 {
            cluster.run_for(cluster.delta() / 50)?;
            for message in cluster.stats.recording.replace(Vec::new()).unwrap() {
                match message {
                    Message::Reply(Reply::Expect { next: 0, .. }) => is_told = true,
                    Message::Query(Query::Blocks { from, .. }) if !is_told => {
                        let answer = Answer::Blocks { from, blocks: lie.clone(), more: false };
                        cluster.smuggle(4, 3, Message::Answer(answer));
                    }
                    _ => {}
                }
            }
        }
        cluster.world.release(2, false);
        cluster.settles()?;
        assert_eq!(cluster.committed_by(PlayerId(3)), 5);
        Ok(())
    });
}

#[test]
fn a_retired_auditor_cannot_keep_a_replica_from_starting() {
    story(untimed(Setup { spare_auditors: 1, ..Setup::new(4, 1) }), |cluster| {
        cluster.grow(0, 3, 10)?;
        cluster.carry_out(OrderKind::SetMaster(master(1..2, 0)))?;
        cluster.grow(0, 1, 10)?;
        cluster.crash(3);
        cluster.replace_disk(3)?;
        cluster.grow(0, 3, 10)?;

        // The true statuses, with other grounds.
        let (genesis, auditor) = (cluster.hosts.genesis().clone(), AuditorId(0));
        let Seal::Closed(real) = first_blocks(cluster).pop().unwrap().seal else { unreachable!() };
        let verdict = Verdict::Silent { epoch: Epoch(0), owed: Owed::Batch };
        let record = Record { auditor, player: PlayerId(0), verdict };
        let record = Signed::new(record, &genesis, auditor_key(auditor));
        let findings = vec![Finding::Records(vec![record])];
        let closing = Closing { findings, statuses: real.closing.statuses.clone() };
        let rival = closing.judge(&genesis).unwrap();
        let subject = SignedConfiguration::subject(0, rival.hash());
        let endorsements =
            vec![Endorsement::new(&subject, &genesis, auditor, auditor_key(auditor))];
        let configuration = Configuration::clone(&rival);
        let signed = SignedConfiguration { configuration, attempt: 0, endorsements };
        let lie = [Block::bare(0, Seal::Closed(Arc::new(NewConfiguration { signed, closing })))];

        jump_and_delay_all_but(cluster, &lie)?;
        answer_with(cluster, 4, &lie)?;
        cluster.expect_within(30, "the history", |it| it.horizon(3) == Point::default())?;
        cluster.crash(3);
        cluster.restart(3)?;
        cluster.settles()
    });
}

#[test]
fn true_blocks_that_overlap_do_not_stop_the_history_for_good() {
    story(with_false_source(), |cluster| {
        cluster.grow(0, 3, 10)?;
        cluster.carry_out(new_shares())?;
        cluster.crash(3);
        cluster.replace_disk(3)?;
        cluster.grow(0, 3, 10)?;
        // The first block is recut so that it spans the next two as well.
        let mut lie = first_blocks(cluster);
        assert_eq!(lie.len(), 4);
        lie[0].filled = lie[..3].iter().flat_map(|it| it.filled.clone()).collect();
        lie[0].seal = lie[2].seal.clone();
        lie[0].check(cluster.hosts.genesis()).unwrap();
        jump_and_delay_all_but(cluster, &lie)?;
        answer_with(cluster, 4, &lie)?;
        cluster.expect_within(30, "the history", |it| it.horizon(3) == Point::default())
    });
}

#[test]
fn an_order_from_before_a_recovery_does_not_bring_the_replaced_master_back() {
    story(untimed(Setup { spare_auditors: 1, ..Setup::new(4, 1) }), |cluster| {
        cluster.grow(0, 1, 10)?;
        // Only a0 has got these orders, and whoever has stolen its key keeps them.
        let command = OrderKind::SetMaster(master(0..2, 0));
        let sign = |number| {
            Order { number, command: command.clone() }.sign(cluster.newest(), authority_key())
        };
        let orders = [1, 2].map(sign);
        let master = MasterFate::KeysLost;
        assert!(cluster.strike(&Disaster { lost: vec![], survivor: 0, trusted: 1, master })?);
        cluster.settles()?;
        assert!(!cluster.newest().master.has("a0"));
        cluster.restart(4)?;
        cluster.run_for(cluster.delta())?;
        for order in orders {
            cluster.smuggle(4, 5, Message::Request(Request::Order(Box::new(order))));
        }
        cluster.run_for(5 * cluster.delta())?;
        assert!(!cluster.newest().master.has("a0"), "the retired key is in the master again");
        Ok(())
    });
}

/// The forged chain arrives before the key is retired, and is used only afterwards.
#[test]
fn configurations_that_the_ledger_has_since_contradicted_are_no_checkpoint() {
    story(with_false_source(), |cluster| {
        cluster.grow(0, 1, 10)?;
        let mut parent = cluster.hosts.genesis().clone();
        let order = recovery_after_empty_epochs(&parent, 100);
        let mut forged = Vec::new();
        for _ in 0..3 {
            let successor = order.sign(&parent, authority_key()).unwrap();
            parent = successor.check(&parent).unwrap();
            forged.push(successor);
        }
        cluster.hold(0, &[4], &[3], |message| {
            matches!(message, Message::Answer(Answer::Blocks { blocks, .. })
                if blocks.iter().all(|block| block.configuration < 2))
        });
        let refuse_and_send = |cluster: &mut Cluster, answer: Answer| {
            let gap = Gap::Forgotten { kept_from: Position(u64::MAX) };
            cluster.smuggle(4, 3, Message::Answer(Answer::Unavailable(gap)));
            cluster.run_for(millis(10))?;
            cluster.smuggle(4, 3, Message::Answer(answer));
            cluster.run_for(3 * cluster.delta())
        };
        let configurations = forged.iter().map(|it| it.signed.clone()).collect();
        refuse_and_send(cluster, Answer::Configurations { from: 1, configurations, more: false })?;

        cluster.carry_out(OrderKind::ChangeAuthority(second_authority_key().public()))?;
        cluster.grow(3, 1, 10)?;
        assert_eq!(cluster.replica(3).unwrap().committee().number, 1);
        let blocks = vec![Block::bare(2, Seal::Closed(Arc::new(forged.pop().unwrap())))];
        refuse_and_send(cluster, Answer::Blocks { from: Locator::Last, blocks, more: false })?;
        cluster.settles()
    });
}

#[test]
fn a_pinned_chain_takes_no_rival_and_no_proof_of_a_fork_from_retired_keys() {
    story(with_false_source(), |cluster| {
        cluster.grow(0, 1, 10)?;
        cluster.carry_out(OrderKind::ChangeAuthority(second_authority_key().public()))?;
        cluster.settles()?;
        let Seal::Closed(rival) = empty_past(cluster).remove(0).seal else { unreachable!() };
        let Seal::Closed(real) = first_blocks(cluster).pop().unwrap().seal else { unreachable!() };
        let genesis = cluster.hosts.genesis().clone();
        let pinned = genesis.clone().pinning([*genesis.hash(), *cluster.newest().hash()].into());
        assert!(rival.check(&genesis).is_ok() && rival.check(&pinned).is_err());
        assert_eq!(real.check(&pinned).unwrap().pinned_successor(), None);
        let mut orphan = rival.signed.configuration.clone();
        orphan.parent = Hash([7; 32]);
        let subject =
            SignedConfiguration::subject(0, genesis.followed_by(orphan.clone()).unwrap().hash());
        let endorsements =
            vec![Endorsement::new(&subject, &genesis, AuditorId::NONE, authority_key())];
        let orphan = SignedConfiguration { configuration: orphan, attempt: 0, endorsements };
        assert!(orphan.contradicts(&genesis) && !orphan.contradicts(&pinned));
        Ok(())
    });
}
