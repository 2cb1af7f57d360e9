//! The `identity` file: whose directory this is.

use borsh::{BorshDeserialize, BorshSerialize};

use super::files::{FileId, RecordFiles};
use super::record::Magic;
use crate::storage::disk::Disk;
use crate::storage::error::Fault;
use crate::types::{Incarnation, LedgerId, Level, check_name};

pub const FILE: &str = "identity";
const MAGIC: &Magic = b"FLIDENTY";

/// Ties a data directory to one node of one ledger. The incarnation tells it from that node's
/// earlier and later directories, which have signed other things.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct DiskIdentity {
    /// `None` in a directory that was made before its ledger, until it is first opened.
    pub ledger: Option<LedgerId>,
    pub owner: String,
    pub incarnation: Incarnation,
    /// Random and never sent, so that no transaction can be made to look like a record.
    pub salt: u32,
}

/// Gives the directory the version of `level`. Every command reads this file first, so an earlier
/// release stops here, and does not take the records that it cannot decode for damage to repair.
pub fn mark(files: &mut RecordFiles<impl Disk>, level: Level) -> Result<(), Fault> {
    files.raise_version(FileId(FILE, 0), MAGIC, level)
}

impl DiskIdentity {
    /// Also gives `files` the salt, without which no other file can be read.
    pub fn load(files: &mut RecordFiles<impl Disk>) -> Result<DiskIdentity, Fault> {
        files.salt = 0;
        let identity = match files.load::<DiskIdentity>(FILE, MAGIC) {
            Ok(identity) if check_name(&identity.owner).is_ok() => identity,
            Err(Fault::Missing(_)) => return Err(Fault::Wiped),
            Ok(_) | Err(Fault::Damaged { .. }) => return Err(Fault::Irreplaceable(FILE)),
            Err(fault) => return Err(fault),
        };
        files.salt = identity.salt;
        Ok(identity)
    }

    pub fn save(&self, files: &mut RecordFiles<impl Disk>) -> Result<(), Fault> {
        files.salt = 0;
        files.save(FILE, MAGIC, self)?;
        files.salt = self.salt;
        Ok(())
    }

    pub fn check_ledger(&self, expected: LedgerId) -> Result<(), Fault> {
        match self.ledger {
            Some(found) if found != expected => Err(Fault::OtherLedger { found, expected }),
            _ => Ok(()),
        }
    }
}
