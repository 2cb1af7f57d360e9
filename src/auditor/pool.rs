//! The findings against one configuration, and the auditors' records that add up to more.

use std::collections::{BTreeMap, BTreeSet};

use crate::protocol::findings::{MAX_FINDINGS_BYTES, apply_findings};
use crate::types::{
    AuditorId, Change, Committee, FULL_PACE, Finding, Invalid, Record, Signed, Standing, Time,
    Topic, Verdict, encode,
};

/// The set S of Algorithm 2: the grounds that one auditor has for closing a configuration.
///
/// Every finding in it has been checked. It holds one for each topic, and one record of each auditor
/// for each topic, so no peer can make it grow without bound.
pub struct EvidencePool {
    committee: Committee,
    findings: BTreeMap<Topic, Finding>,
    records: BTreeMap<Topic, BTreeMap<AuditorId, Signed<Record>>>,
    /// What the findings would change. None once they have changed since it was worked out.
    changes: Option<Vec<Change>>,
    /// Until then, more evidence against a member that is convicted already closes nothing.
    retrial_at: Time,
}

pub struct Outdated {
    findings: Vec<Topic>,
    records: Vec<(Topic, AuditorId)>,
}

impl EvidencePool {
    pub fn new(committee: Committee) -> EvidencePool {
        EvidencePool {
            committee,
            findings: BTreeMap::new(),
            records: BTreeMap::new(),
            changes: None,
            retrial_at: Time::ZERO,
        }
    }

    /// A cheat that cannot be spared must not keep the ledger reconfiguring without pause.
    pub fn defer_retrials(&mut self, until: Time) {
        self.retrial_at = self.retrial_at.max(until);
    }

    /// The first finding on a topic stands.
    pub fn add(&mut self, finding: Finding) -> Result<(), Invalid> {
        if !self.findings.values().any(|known| *known == finding) {
            let topic = finding.check(&self.committee)?;
            self.changes.take_if(|_| !self.findings.contains_key(&topic));
            self.findings.entry(topic).or_insert(finding);
        }
        Ok(())
    }

    /// An auditor's later record on a topic replaces its earlier one.
    pub fn add_record(&mut self, record: Signed<Record>) -> Result<(), Invalid> {
        let topic = record.value.topic(&self.committee);
        let known = self.records.get(&topic).and_then(|it| it.get(&record.value.auditor));
        if known.is_none_or(|known| known.value.verdict.epoch() < record.value.verdict.epoch()) {
            record.check(&self.committee)?;
            self.records.entry(topic).or_default().insert(record.value.auditor, record);
            self.combine(topic);
        }
        Ok(())
    }

    /// Makes a finding of t+1 records. The mildest pace in it counts, so it takes those that go furthest,
    /// or a byzantine auditor could keep every change of share small.
    fn combine(&mut self, topic: Topic) {
        let needed = usize::from(self.committee.master.t) + 1;
        let Some(records) = self.records.get(&topic).filter(|it| it.len() >= needed) else {
            return;
        };
        let mut records: Vec<_> = records.values().cloned().collect();
        records.sort_by_key(|record| match (&record.value.verdict, topic) {
            (Verdict::Pace { pace, .. }, Topic::Slower(_)) => *pace,
            (Verdict::Pace { pace, .. }, _) => FULL_PACE - pace,
            _ => 0,
        });
        records.truncate(needed);
        self.findings.insert(topic, Finding::Records(records));
        self.changes = None;
    }

    /// Whether a finding on the same topic is here.
    pub fn has(&self, finding: &Finding) -> bool {
        finding.check(&self.committee).is_ok_and(|topic| self.findings.contains_key(&topic))
    }

    pub fn is_empty(&self) -> bool {
        self.findings.is_empty()
    }

    pub fn has_evidence(&self) -> bool {
        self.findings.keys().any(|topic| matches!(topic, Topic::Evidence(_)))
    }

    pub fn has_record(&self, topic: Topic, auditor: AuditorId) -> bool {
        self.records.get(&topic).is_some_and(|records| records.contains_key(&auditor))
    }

    pub fn records_of(&self, auditor: AuditorId) -> impl Iterator<Item = &Signed<Record>> {
        self.records.values().filter_map(move |records| records.get(&auditor))
    }

    /// The records that no longer hold, and the findings that rest on one or are not current.
    pub fn outdated(
        &self,
        holds: impl Fn(&Record) -> bool,
        is_current: impl Fn(&Finding) -> bool,
    ) -> Outdated {
        let findings = self.findings.iter().filter(|(_, finding)| match finding {
            Finding::Records(records) => !records.iter().all(|record| holds(&record.value)),
            _ => !is_current(finding),
        });
        let records = self.records.iter().flat_map(|(topic, records)| {
            records.values().filter(|it| !holds(&it.value)).map(|it| (*topic, it.value.auditor))
        });
        Outdated {
            findings: findings.map(|(topic, _)| *topic).collect(),
            records: records.collect(),
        }
    }

    /// Drops them, before anything has come of them.
    pub fn withdraw(&mut self, outdated: Outdated) {
        for (topic, auditor) in outdated.records {
            self.records.entry(topic).and_modify(|records| drop(records.remove(&auditor)));
        }
        for topic in outdated.findings {
            self.findings.remove(&topic);
            self.changes = None;
            self.combine(topic);
        }
    }

    /// Whether the findings would make a difference to the committee.
    pub fn has_grounds(&mut self, now: Time) -> bool {
        if self.changes.is_none() {
            let next = apply_findings(&self.committee, &self.findings());
            self.changes = Some(next.map(|next| next.changes).unwrap_or_default());
        }
        let is_retrial = |change: &Change| {
            matches!(change, Change::Convicted(player, _)
                if self.committee.member(*player).is_ok_and(|it| it.standing == Standing::Convicted))
        };
        self.changes.iter().flatten().any(|change| self.retrial_at <= now || !is_retrial(change))
    }

    /// As many findings as one successor can carry.
    pub fn findings(&self) -> Vec<Finding> {
        fitting(&self.committee, self.findings.values())
    }
}

/// One finding for each topic. The smallest go first, so that bulky evidence crowds out no other.
pub fn fitting<'a>(
    committee: &Committee,
    findings: impl Iterator<Item = &'a Finding>,
) -> Vec<Finding> {
    let mut by_size: Vec<_> = findings.map(|finding| (encode(finding).len(), finding)).collect();
    by_size.sort_by_key(|(size, _)| *size);
    let (mut fitting, mut topics) = (Vec::new(), BTreeSet::new());
    let mut room = MAX_FINDINGS_BYTES - encode(&fitting).len();
    for (size, finding) in by_size {
        if size <= room && finding.check(committee).is_ok_and(|topic| topics.insert(topic)) {
            fitting.push(finding.clone());
            room -= size;
        }
    }
    fitting
}
