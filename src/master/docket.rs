//! The findings against one configuration, and the auditors' records that add up to more.

use std::collections::BTreeMap;

use crate::format::closing::{MAX_FINDINGS_BYTES, apply_findings};
use crate::format::configuration::Committee;
use crate::format::finding::{Finding, Record, Topic};
use crate::format::ids::AuditorId;
use crate::format::signed::Signed;
use crate::format::{Invalid, encode};

pub struct Docket {
    committee: Committee,
    findings: BTreeMap<Topic, Finding>,
    records: BTreeMap<Topic, BTreeMap<AuditorId, Signed<Record>>>,
    has_news: bool,
}

impl Docket {
    pub fn new(committee: Committee) -> Docket {
        Docket { committee, findings: BTreeMap::new(), records: BTreeMap::new(), has_news: false }
    }

    /// The first finding on a topic stands.
    pub fn add(&mut self, finding: Finding) -> Result<(), Invalid> {
        if !self.findings.values().any(|known| *known == finding) {
            let topic = finding.check(&self.committee)?;
            self.has_news |= !self.findings.contains_key(&topic);
            self.findings.entry(topic).or_insert(finding);
        }
        Ok(())
    }

    pub fn add_record(&mut self, record: Signed<Record>) -> Result<(), Invalid> {
        let topic = record.value.topic(&self.committee);
        if self.has_record(topic, record.value.auditor) {
            return Ok(());
        }
        record.check(&self.committee)?;
        let records = self.records.entry(topic).or_default();
        records.insert(record.value.auditor, record);
        if records.len() == usize::from(self.committee.master.t) + 1 {
            let finding = Finding::Records(records.values().cloned().collect());
            self.add(finding)?;
        }
        Ok(())
    }

    pub fn has_record(&self, topic: Topic, auditor: AuditorId) -> bool {
        self.records.get(&topic).is_some_and(|records| records.contains_key(&auditor))
    }

    pub fn records_of(&self, auditor: AuditorId) -> impl Iterator<Item = &Signed<Record>> {
        self.records.values().filter_map(move |records| records.get(&auditor))
    }

    /// Drops the silences, for when their players have spoken before anything came of them.
    pub fn pardon_silences(&mut self) {
        self.findings.retain(|topic, _| !matches!(topic, Topic::Silent(_)));
        self.records.retain(|topic, _| !matches!(topic, Topic::Silent(_)));
    }

    /// Says once that new findings would make a difference to the committee.
    pub fn poll_grounds(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
            && apply_findings(&self.committee, &self.findings())
                .is_ok_and(|next| !next.changes.is_empty())
    }

    /// As many findings as one successor can carry.
    pub fn findings(&self) -> Vec<Finding> {
        let mut room = MAX_FINDINGS_BYTES - size_of::<u32>();
        let fitting = self.findings.values().filter(|finding| {
            room.checked_sub(encode(finding).len()).map(|left| room = left).is_some()
        });
        fitting.cloned().collect()
    }
}
