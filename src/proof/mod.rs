//! Checking what a replica says against nothing but the first configuration.
//!
//! A [`Lineage`] follows the signed configurations, and a [`Verifier`] turns blocks and bodies into
//! transactions. Neither does I/O. Read those two first.
//!
//! A proof (`file`) is a verifier's input, written down, so checking one is running the verifier
//! again. An `evidence` file holds the grounds for one reconfiguration. `stream` frames both, and
//! `summary` adds up a whole proof or data directory for `fl verify`.

mod evidence;
mod file;
mod lineage;
mod stream;
mod summary;
#[cfg(test)]
mod tests;
mod verifier;

pub use evidence::{EVIDENCE_FILE, EvidenceFile};
#[cfg(any(test, fuzzing))]
pub use file::ProofReader;
pub use file::{PROOF_FILE, ProofWriter, mark_proof};
pub use lineage::Lineage;
pub use stream::FileError;
pub use summary::{LedgerCheck, Summary};
pub use verifier::{VerifiedEpoch, Verifier};
