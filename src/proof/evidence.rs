//! Evidence files: why one configuration gave way to the next.

use std::io::{self, Read, Write};

use super::lineage::Lineage;
use super::stream::{FileError, NEW_CONFIGURATION, RecordReader, RecordWriter};
use crate::durable::output::Kind;
use crate::storage::record::Magic;
use crate::types::{Committee, NewConfiguration, SignedConfiguration, encode};

const MAGIC: &Magic = b"FLEVIDNC";
pub const EVIDENCE_FILE: Kind = Kind { name: "an evidence file", start: MAGIC };

/// A reconfiguration whose findings, statuses and signatures have all been checked.
#[derive(Debug)]
pub struct EvidenceFile {
    /// The configuration that it led to.
    pub next: Committee,
    pub successor: NewConfiguration,
    /// It reaches `next`.
    pub lineage: Lineage,
}

impl EvidenceFile {
    /// `configurations` runs from configuration 1 on, at least to the one that `successor` closes.
    pub fn write<'a>(
        out: impl Write,
        configurations: impl IntoIterator<Item = &'a SignedConfiguration>,
        successor: &NewConfiguration,
    ) -> io::Result<()> {
        let next = &successor.signed.configuration;
        let earlier = configurations.into_iter().filter(|it| it.configuration.number < next.number);
        let mut writer = RecordWriter::begin(out, MAGIC, next.level, next.ledger, earlier)?;
        writer.write(NEW_CONFIGURATION, &encode(successor))?;
        writer.finish().map(drop)
    }

    pub fn read(input: impl Read, trusted: impl Into<Lineage>) -> Result<EvidenceFile, FileError> {
        let (mut reader, mut lineage, successor): (_, _, NewConfiguration) =
            RecordReader::begin(input, MAGIC, "evidence", trusted.into(), NEW_CONFIGURATION)?;
        let closed = successor.signed.configuration.number.saturating_sub(1);
        let next = lineage.committee(closed).and_then(|parent| successor.check(parent));
        let next = next.and_then(|next| lineage.extend(&successor.signed).map(|()| next));
        let next = next.map_err(|invalid| reader.flawed(invalid))?;
        reader.finish().map(|()| EvidenceFile { next, successor, lineage })
    }

    pub fn changes(&self) -> Vec<String> {
        self.next.changes.iter().map(|change| self.next.explain(change)).collect()
    }

    pub fn explain(&self) -> String {
        let changes = match self.changes() {
            none if none.is_empty() => "its findings were valid, but changed no seat".to_owned(),
            changes => changes.join("; "),
        };
        format!(
            "Configuration {} began at epoch {}: {changes}.",
            self.next.number, self.next.base.next
        )
    }
}
