//! A consortium whose every key a test holds, to build valid signed things by hand.

use std::sync::Arc;

use super::signatures::modelled;
use crate::types::{
    Auditor, AuditorId, Batch, BatchDigest, Block, Certificate, Closing, CommitRule, Committee,
    Configuration, Endorsement, Epoch, FilledEpoch, Finding, Header, Incarnation, LedgerId, Master,
    NewConfiguration, Owed, Packed, Player, PlayerId, Quota, Record, Run, Seal, SecretKey,
    SessionId, Signed, SignedConfiguration, Status, Step, Tip, Verdict,
};

pub fn player_key(player: PlayerId) -> SecretKey {
    SecretKey::from_seed(&[player.0 as u8; 32])
}

pub fn auditor_key(auditor: AuditorId) -> SecretKey {
    SecretKey::from_seed(&[200 + auditor.0 as u8; 32])
}

pub fn authority_key() -> SecretKey {
    SecretKey::from_seed(&[255; 32])
}

/// Players p0.. and auditors a0.., with as many byzantine auditors as can be tolerated.
/// Its signatures are modelled.
pub fn committee(n: u16, f: u16, rule: CommitRule, m: u16) -> Committee {
    let quota = Quota { transactions: 64, bytes: 128 << 10 };
    let players = (0..n).map(|id| {
        Player::member(format!("p{id}"), player_key(PlayerId(id)).public(), Incarnation(1), quota)
    });
    let auditors = (0..m)
        .map(|id| Auditor { name: format!("a{id}"), key: auditor_key(AuditorId(id)).public() });
    let master = Master { auditors: auditors.collect(), t: (m - 1) / 3, trusts_delta: false };
    let authority = authority_key().public();
    let first =
        Configuration::first(LedgerId([7; 16]), players.collect(), f, 8, rule, master, authority);
    modelled(Committee::new(first).unwrap())
}

/// A batch of one session's transactions, numbered from `first`.
pub fn batch(first: u64, transactions: &[&[u8]]) -> Batch {
    let mut buffer = Vec::new();
    transactions.iter().for_each(|transaction| Packed::push(&mut buffer, transaction));
    let session = SessionId { opened: Epoch(0), random: 1 };
    let run = Run { session, first, count: transactions.len() as u32 };
    let runs = if transactions.is_empty() { vec![] } else { vec![run] };
    Batch::build(runs, vec![], &[Packed::parse(buffer.into()).unwrap()])
}

pub fn header(committee: &Committee, sender: PlayerId, digest: BatchDigest, vote: Tip) -> Header {
    let (key, first) = (player_key(sender), committee.base.next);
    Header::sign(committee, sender, &key, first, vec![digest], vote, vote)
}

/// Commits `tip` under any rule.
pub fn certificate(committee: &Committee, tip: Tip) -> Certificate {
    let attest =
        |member: &PlayerId| header(committee, *member, BatchDigest::default(), tip).attestation;
    Certificate {
        tip,
        path: vec![],
        attestations: committee.members().iter().map(attest).collect(),
    }
}

/// Commits `epochs`, each a batch per slot, after `start`.
pub fn block(committee: &Committee, start: Tip, epochs: &[Vec<Batch>]) -> Block {
    let (mut tip, mut filled) = (start, Vec::new());
    for batches in epochs {
        let digests: Vec<_> = batches.iter().map(Batch::digest).collect();
        if !batches.iter().all(Batch::is_empty) {
            filled.push(FilledEpoch { epoch: tip.next, digests: digests.clone() });
        }
        tip = tip.extend(committee.hash(), &Step::of(&digests));
    }
    let seal = Seal::Commit(Arc::new(certificate(committee, tip)));
    Block { configuration: committee.number, start, filled, seal }
}

pub fn status(
    committee: &Committee,
    player: PlayerId,
    certified: Tip,
    voted: &[Step],
) -> Signed<Status> {
    let certificate = (certified != committee.base).then(|| certificate(committee, certified));
    let status = Status { player, certificate, voted: voted.to_vec() };
    Signed::new(status, committee, &player_key(player))
}

/// Every auditor's record of `verdict`.
pub fn records(committee: &Committee, player: PlayerId, verdict: Verdict) -> Finding {
    let record = |auditor| {
        let record = Record { auditor, player, verdict: verdict.clone() };
        Signed::new(record, committee, &auditor_key(auditor))
    };
    Finding::Records(committee.master.ids().map(record).collect())
}

/// Closes at `tip` because `silent` fell silent.
pub fn closing(committee: &Committee, tip: Tip, silent: PlayerId) -> Closing {
    let verdict = Verdict::Silent { epoch: tip.next, owed: Owed::Batch };
    let others = committee.members().iter().filter(|member| **member != silent);
    let statuses = others.map(|member| status(committee, *member, tip, &[])).collect();
    Closing { findings: vec![records(committee, silent, verdict)], statuses }
}

pub fn successor(committee: &Committee, closing: Closing) -> NewConfiguration {
    let next = closing.judge(committee).unwrap();
    let subject = SignedConfiguration::subject(0, next.hash());
    let endorse = |auditor| Endorsement::new(&subject, committee, auditor, &auditor_key(auditor));
    let endorsements = committee.master.ids().map(endorse).collect();
    let configuration = Configuration::clone(&next);
    NewConfiguration {
        signed: SignedConfiguration { configuration, attempt: 0, endorsements },
        closing,
    }
}

/// The first fences of so many names, and so many nonces.
#[cfg(test)]
pub fn marked_batch(marks: usize, nonces: usize) -> Batch {
    use crate::types::{Ids, LinkKey, Mark, NameHash, Nonce};
    let key = LinkKey([7; 32]);
    let sessions = (0..marks).map(|it| NameHash::of(&it.to_string()).session(&key, Epoch(5)));
    let marks = sessions.map(|it| Mark { holder: 1, ..Mark::first(it, &key) }).collect();
    Batch::new(Ids { runs: Vec::new(), marks }, vec![Nonce([9; 16]); nonces], &[])
}
