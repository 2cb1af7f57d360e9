//! `append --session`: passes over the part of the input that earlier runs have committed.

use std::io::Read;

use anyhow::{Result, anyhow, bail, ensure};

use super::classify;
use super::input::Input;
use crate::client::{Client, Digest, ErrorKind, Receipt, Session};
use crate::text::safe;

/// A session, and where its input goes on.
pub struct Resumed {
    pub session: Session,
    /// The line of the last transaction that is committed, or 0.
    pub line: u64,
    /// The lines whose receipts an earlier run may not have printed.
    pub missed: Vec<(u64, Receipt)>,
}

/// `source` is what to call the input.
pub fn resume(
    client: &Client,
    name: &str,
    create: bool,
    input: &mut Input<impl Read>,
    source: &str,
) -> Result<Resumed> {
    let opened = if create { client.resume_or_create(name) } else { client.resume(name) };
    let name = safe(name);
    let session = opened.map_err(|error| match error.kind() {
        ErrorKind::UnknownSession => anyhow!(
            "cannot resume session `{name}`: {error}\n  If none of {source} has ever been sent, add \
             --create"
        ),
        _ => classify(error).context(format!("cannot open session `{name}`; nothing was sent")),
    })?;
    session.keep_receipts_from(0);
    let (count, mut receipts) = (session.count(), session.missed().peekable());
    let (mut digest, mut line, mut missed) = (Digest::default(), 0, Vec::new());
    for number in 0..count {
        let Some((next, transaction)) = input.next()? else {
            bail!(
                "session `{name}` has committed {count} transactions, but {source} has only \
                 {number}; nothing was sent"
            );
        };
        digest.push(transaction);
        line = next;
        missed.extend(receipts.next_if(|(its, _)| *its == number).map(|(_, it)| (line, it)));
    }
    drop(receipts);
    ensure!(
        digest == session.digest(),
        "{source} differs, up to line {line}, from the {count} transactions that session `{name}` \
         has committed; nothing was sent"
    );
    Ok(Resumed { session, line, missed })
}
