//! What can go wrong, and what that means for a transaction.

use std::fmt::Display;
use std::io;

use super::appender::Ending;
use crate::config::{self, Address, Host};
use crate::transport::MAX_CLIENTS;
use crate::types::{LaterLevel, Standing};

/// The kind of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// `cluster.toml`, the player's name, the key or a session's name is wrong.
    Configuration,
    /// The transaction is longer than [`MAX_TRANSACTION_BYTES`](super::MAX_TRANSACTION_BYTES).
    TooLarge,
    /// The replica did not answer within the timeout, or answered that it has no room for a client.
    Unreachable,
    /// The link to the replica was up, but the ledger did not get further within the timeout.
    Stalled,
    /// The replica has forgotten this client's session.
    SessionExpired,
    /// The replica takes no transactions: it is an observer, or was expelled or removed.
    NotAPlayer,
    /// The replica's answer is not what the committee signed.
    Forged,
    /// The replica no longer has, or cannot read, that part of the ledger.
    Unavailable,
    /// The replica says that the ledger has a format level which this release does not know.
    Outdated,
    /// A socket, a thread, a file or the look-up of a host name failed on this machine.
    Io,
    /// The replica has no session of that name for this key: it was never created, or is forgotten.
    UnknownSession,
    /// Another client has resumed the named session.
    Fenced,
    /// The ledger's format level is too low for that. `fl admin upgrade` raises it.
    Unsupported,
}

/// A failure, with a message that names its cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}{}", if *outcome_unknown { " (outcome unknown)" } else { "" })]
pub struct Error {
    kind: ErrorKind,
    message: String,
    outcome_unknown: bool,
    horizon: Option<u64>,
}

impl Error {
    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the transaction was sent, so that it may be committed, now or later.
    ///
    /// If this is false, it is not committed and never will be, and it is safe to append it again. If it
    /// is true, no read can show that it is safe: only resuming a named [`Session`](super::Session) does.
    pub fn is_outcome_unknown(&self) -> bool {
        self.outcome_unknown
    }

    /// If the replica has pruned what was asked for: the position from which it holds the ledger.
    pub fn horizon(&self) -> Option<u64> {
        self.horizon
    }

    pub(super) fn with_horizon(self, horizon: Option<u64>) -> Error {
        Error { horizon, ..self }
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Error {
        Error { kind, message: message.to_string(), outcome_unknown: false, horizon: None }
    }

    pub(crate) fn with_outcome_unknown(&self, outcome_unknown: bool) -> Error {
        Error { outcome_unknown, ..self.clone() }
    }

    pub(crate) fn io(what: impl Display, cause: io::Error) -> Error {
        Error::new(ErrorKind::Io, format_args!("{what}: {cause}"))
    }

    pub(crate) fn config(error: config::Error) -> Error {
        match error {
            config::Error::Mistake(message) => Error::new(ErrorKind::Configuration, message),
            config::Error::Failure(message) => Error::new(ErrorKind::Io, message),
        }
    }

    pub(crate) fn full(Host { name, address, .. }: &Host) -> Error {
        let message = format_args!(
            "{name} at {address} is full: it has {MAX_CLIENTS} client connections, which is all \
             that it takes. Close some, let threads share one client, or try again later"
        );
        Error::new(ErrorKind::Unreachable, message)
    }

    pub(crate) fn outdated(replica: &str, level: LaterLevel) -> Error {
        let message =
            format_args!("by {replica}'s answer, the ledger's {level}; upgrade FairLedger");
        Error::new(ErrorKind::Outdated, message)
    }

    pub(crate) fn unresolved(name: &Address) -> Error {
        let message = format_args!("the look-up of `{name}` did not end in time: check DNS");
        Error::new(ErrorKind::Io, message)
    }

    pub(crate) fn ended(replica: &str, ending: Ending) -> Error {
        let standing = match ending {
            Ending::NotAPlayer(standing) => standing,
            Ending::Expired => {
                let message = format_args!("the session expired: {replica} has forgotten it");
                return Error::new(ErrorKind::SessionExpired, message);
            }
            Ending::UnknownName => {
                let message = format_args!(
                    "{replica} knows no session of that name for this key: it was never created, \
                     or has been forgotten"
                );
                return Error::new(ErrorKind::UnknownSession, message);
            }
            Ending::Fenced => {
                return Error::new(ErrorKind::Fenced, "another client has resumed the session");
            }
        };
        let state = match standing {
            None => "is an observer",
            Some(Standing::Expelled) => "was expelled from the committee",
            Some(Standing::Removed) => "was removed from the committee",
            Some(_) => "is not in the committee now",
        };
        Error::new(
            ErrorKind::NotAPlayer,
            format_args!("{replica} {state} and takes no transactions"),
        )
    }
}
