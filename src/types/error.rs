//! What can go wrong at a node, by whose fault it is.
//!
//! A peer's bad message ([`Invalid`]) is counted and dropped. Proof that the node itself is wrong
//! ([`Halt`]) stops it. Stored state that cannot be taken up ([`LostState`]) keeps it from starting.

use std::sync::Arc;

use borsh::BorshSerialize;

use super::block::Block;
use super::certificate::Certificate;
use super::chain::Tip;
use super::configuration::Standing;
use super::encoding::encode;
use super::invalid::Invalid;

/// Why a node did not act on a message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Refused(#[from] Invalid),
    #[error(transparent)]
    Halted(#[from] Halt),
}

/// Why a node must stop. Each rests on signatures that at most f players and t auditors cannot
/// make, so no peer can provoke one. Each message ends with its cure.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Halt {
    #[error(
        "the ledger has forked: a valid proof contradicts what this node holds in configuration \
         {}, so more than f players or more than t auditors are faulty, or a recovery has dropped \
         commits. Keep this data directory and the evidence, stop all clients, and let the \
         authority compare the players' ledgers",
        .0.configuration
    )]
    Fork(Box<Fork>),
    #[error(
        "the others hold a signature of this player that this data directory does not remember: \
         it was restored from a backup, or a second replica runs with its key. It must sign \
         nothing more. Replace it with `fl rejoin --force`"
    )]
    RolledBack,
    #[error(
        "another data directory has taken this one's place in the ledger. Run the replica that \
         has that one, or stop it and replace this one with `fl rejoin --force`"
    )]
    DiskReplaced,
    #[error(
        "the authority has changed this player's key. Start the replica with the new key: list \
         it in cluster.toml, or name its file with --key"
    )]
    KeyReplaced,
    #[error(
        "this player has been {}, and can return only under a new name and key, by `fl admin \
         admit`. Disable this replica's service; `fl verify --data` still reads its ledger",
        if *.0 == Standing::Expelled { "expelled" } else { "removed" }
    )]
    Gone(Standing),
    #[error(
        "the master no longer includes this auditor's key, and the members need nothing more from \
         it. If the key was changed, start the auditor with the current cluster.toml. If the \
         auditor was removed, disable its service"
    )]
    Retired,
}

impl Halt {
    /// Whether the data directory itself is at fault, so that no later start may use it. One that
    /// has been replaced knows that from its own ledger, and may yet be the last true copy.
    pub fn condemns_directory(&self) -> bool {
        matches!(self, Halt::Fork(_) | Halt::RolledBack)
    }

    pub fn evidence(&self) -> Option<Vec<u8>> {
        match self {
            Halt::Fork(fork) => Some(encode(&(*b"FLFORKED", 1u32, fork))),
            _ => None,
        }
    }
}

/// Two proofs that cannot both hold. The node's ledger has the configurations that they rest on.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize)]
pub struct Fork {
    pub configuration: u64,
    /// Where the node's own ledger ends, and the proof of that unless it is the base.
    pub committed: Tip,
    pub commit: Option<Arc<Certificate>>,
    pub rival: Block,
}

/// Why what a node has stored cannot be taken up again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LostState(pub &'static str);
