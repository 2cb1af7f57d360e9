//! How every command that reads tells of a recovery.

use std::fmt;

use serde::Serialize;

use crate::types::{Assurance, Change, Configuration};

/// Its fields are those of `recoveries` in JSON.
#[derive(Debug, Serialize)]
pub struct RecoveryReport {
    configuration: u64,
    /// The first position after it.
    position: u64,
    trusted: Vec<String>,
    /// False if commits may have been lost although a trusted member is correct.
    complete: bool,
    #[serde(skip)]
    sentence: String,
}

impl RecoveryReport {
    /// `recovered` began with a recovery.
    pub fn of(recovered: &Configuration) -> RecoveryReport {
        let trusted = recovered.changes.iter().filter_map(|change| match change {
            Change::Trusted(player) => Some(recovered.name(*player).to_owned()),
            _ => None,
        });
        let change = recovered.recovery().map(Change::Recovered);
        RecoveryReport {
            configuration: recovered.number,
            position: recovered.base.length.0,
            trusted: trusted.collect(),
            complete: recovered.recovery() == Some(Assurance::Complete),
            sentence: change.map(|it| recovered.explain(&it)).unwrap_or_default(),
        }
    }
}

impl fmt::Display for RecoveryReport {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "in configuration {}, {}", self.configuration, self.sentence)?;
        if self.trusted.is_empty() {
            return Ok(());
        }
        write!(out, "; it trusted {}", self.trusted.join(", "))
    }
}
