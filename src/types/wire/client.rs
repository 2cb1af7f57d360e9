//! What clients and operators ask of replicas and auditors.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::disaster::{RecoveryStep, Testimony};
use super::oversight::Mode;
use crate::types::batch::Run;
use crate::types::chain::Tip;
use crate::types::configuration::Standing;
use crate::types::ids::{Epoch, Nonce, PlayerId, SessionId};
use crate::types::layout::Layout;
use crate::types::mark::{Mark, NameHash};
use crate::types::order::Order;
use crate::types::signed::Signed;

/// The most packed transactions in one `Append`, in bytes.
pub const MAX_APPEND_BYTES: usize = 128 << 10;
/// How many packed bytes one session may have waiting for a batch before it is told `Busy`.
pub const MAX_SESSION_QUEUE_BYTES: usize = 24 << 20;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Request {
    /// Gets `Opened` with the id that is bound to the client's key and to this secret, and then
    /// `Opened` with the secret itself as the id's random part, for clients of the first release.
    /// A client shows its secret like this on each new link, before it resumes.
    Open {
        random: u64,
    },
    /// Transactions numbered from `first`. Those that the replica has already are skipped.
    Append {
        session: SessionId,
        first: u64,
        /// The client has the receipts of all transactions below this number.
        confirmed: u64,
        #[borsh(skip)]
        body: Bytes,
    },
    /// Gets the receipts from `confirmed` on, then `Expect`. A client sends it on each new link,
    /// when it has waited long, and to release its last receipts.
    Resume {
        session: SessionId,
        confirmed: u64,
    },
    /// Gets `Fresh` once the nonce is committed. It may be repeated.
    Fresh(Nonce),
    Overview,
    /// To an auditor. Gets `OrderTaken` or `OrderRefused`.
    Order(Box<Signed<Order>>),
    /// Gets `Testimony`, from a node that knows level 2.
    Recovery(RecoveryStep),
    /// From level 2. Gets `Granted` once its fence is committed, or `UnknownName`. It may be repeated.
    Claim(Claim),
    /// A named session's `Resume`. It gets `Fenced` if the name has been claimed again.
    Hold(Hold),
}

/// Makes the client the only holder of a named session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Claim {
    pub name: NameHash,
    /// Whether to make the name if it is unknown.
    pub create: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Hold {
    pub session: SessionId,
    /// Shows, with the link's key, that the session is this client's.
    pub name: NameHash,
    pub holder: u32,
    pub confirmed: u64,
}

/// Where a named session stands after a fence.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Grant {
    pub mark: Mark,
    /// The last ones, in order, which no earlier holder has confirmed.
    pub receipts: Vec<Receipt>,
}

/// Where a run of transactions was committed.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Receipt {
    pub run: Run,
    pub layout: Arc<Layout>,
    pub slot: u16,
    /// The index of the run's first transaction in its batch.
    pub index: u32,
}

/// Replies may overtake each other.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Reply {
    Opened(SessionId),
    Committed(Receipt),
    /// The replica has everything below `next` and nothing from there on.
    Expect {
        session: SessionId,
        next: u64,
    },
    /// The queue is full: send again from `next` after a receipt or a pause.
    Busy {
        session: SessionId,
        next: u64,
    },
    /// The replica has forgotten the session or its receipts: what is unconfirmed has an unknown outcome.
    Expired(SessionId),
    /// The replica takes no transactions: it is an observer (`None`), or expelled or removed.
    /// It sends the receipts of all that was committed first, if asked to `Resume`.
    NotAPlayer(Option<Standing>),
    Fresh {
        nonce: Nonce,
        configuration: u64,
        epoch: Epoch,
    },
    Overview(Box<Overview>),
    OrderTaken {
        number: u64,
    },
    OrderRefused {
        number: u64,
        reason: String,
    },
    Testimony(Box<Testimony>),
    Granted(Box<Grant>),
    UnknownName,
    /// Another link has claimed the name that this one holds or has claimed.
    Fenced,
}

/// One replica's or auditor's unsigned view of the ledger.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Overview {
    pub configuration: u64,
    pub mode: Mode,
    pub frozen: bool,
    pub committed: Tip,
    pub players: Vec<Progress>,
    pub waiting_for: Vec<PlayerId>,
    /// What the ledger needs in order to go on, when it cannot by itself.
    pub needs: Option<String>,
}

/// Each epoch here is the first that the player has not got to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Progress {
    pub player: PlayerId,
    pub reachable: bool,
    pub proposed: Epoch,
    pub voted: Epoch,
    /// Known to auditors, and to the player itself.
    pub committed: Option<Epoch>,
}
