//! One replica's or auditor's account of the ledger, believed only as far as it is proved.

use std::time::Instant;

use bytes::Bytes;

use super::appender::Ending;
use super::connection::{Connection, Server};
use super::error::{Error, ErrorKind};
use crate::proof::Lineage;
use crate::types::wire::{Answer, Gap, Locator, Message, Overview, Query, Reply, Request};
use crate::types::{Block, Epoch, Hash, Invalid, Nonce, Position, Tip, random, require};

/// Asks one server about its ledger. Configurations and tips are checked against a [`Lineage`]
/// before they are returned. Blocks and bodies are not: the caller gives them to a verifier.
pub struct Archive {
    pub connection: Connection,
}

impl Archive {
    pub fn open(server: Server) -> Result<Archive, Error> {
        Ok(Archive { connection: Connection::open(server)? })
    }

    /// Adds the configurations that the server knows and `lineage` does not.
    pub fn extend(&mut self, lineage: &mut Lineage) -> Result<(), Error> {
        loop {
            let next = lineage.latest().number + 1;
            let query = Query::Configurations { from: next };
            let (configurations, more) = self.query(query, |answer| match answer {
                Answer::Configurations { from, configurations, more } if from == next => {
                    Some((configurations, more))
                }
                _ => None,
            })?;
            let extended = configurations.iter().try_for_each(|it| lineage.extend(it));
            extended.map_err(|invalid| self.forged(invalid))?;
            if !more || lineage.latest().number < next {
                return Ok(());
            }
        }
    }

    /// Not checked yet, but `lineage` now reaches the first one's configuration if it can.
    pub fn blocks(&mut self, lineage: &mut Lineage, at: Locator) -> Result<Vec<Block>, Error> {
        self.fetch_blocks(lineage, at, false)
    }

    /// The end of the server's ledger, which may be out of date.
    pub fn tip(&mut self, lineage: &mut Lineage) -> Result<Tip, Error> {
        let Some(last) = self.blocks(lineage, Locator::Last)?.pop() else {
            return Ok(Tip::origin(lineage.latest().ledger));
        };
        lineage.check(&last).map(|_| last.end()).map_err(|invalid| self.forged(invalid))
    }

    /// The tip after the epoch that holds `position`, if the server has got that far.
    pub fn tip_after(
        &mut self,
        lineage: &mut Lineage,
        position: Position,
    ) -> Result<Option<Tip>, Error> {
        let blocks = self.blocks(lineage, Locator::Position(position))?;
        let Some(block) = blocks.first() else { return Ok(None) };
        tip_within(lineage, block, position).map_err(|invalid| self.forged(invalid))
    }

    /// A tip that has below it all that was committed before this call.
    pub fn fresh_tip(&mut self, lineage: &mut Lineage) -> Result<Tip, Error> {
        let nonce = Nonce(random().map_err(|cause| Error::io("cannot make a nonce", cause))?);
        let (configuration, epoch) = self.commit_nonce(nonce)?;
        let start = Instant::now();
        let block = loop {
            let blocks =
                self.fetch_blocks(lineage, Locator::Epoch { configuration, epoch }, true)?;
            if let Some(block) = blocks.into_iter().next() {
                break block;
            }
            if start.elapsed() > self.connection.server().timeout {
                return Err(self.connection.server().timed_out(true));
            }
        };
        let committee = lineage.committee(block.configuration).map_err(|it| self.forged(it))?;
        let player = committee.player_named(&self.connection.server().host.name);
        let own = player.and_then(|player| committee.slot(player));
        let listed = block.bodies().find(|(its, slot, _)| (*its, Some(*slot)) == (epoch, own));
        let (.., digest) = listed.ok_or_else(|| self.forged(Invalid("it is not fresh")))?;
        let body = self.first_body(vec![(epoch, digest.body)])?;
        lineage.check_fresh(&block, epoch, body, nonce).map_err(|invalid| self.forged(invalid))
    }

    /// Asks for bodies, and returns the first. `next_body` gives the others.
    pub fn first_body(&mut self, wanted: Vec<(Epoch, Hash)>) -> Result<Bytes, Error> {
        self.query(Query::Bodies(wanted), |answer| match answer {
            Answer::Body { body, .. } => Some(body),
            _ => None,
        })
    }

    /// The next body of the last query, or `None` if the rest must be asked for again.
    pub fn next_body(&mut self) -> Result<Option<Bytes>, Error> {
        let answer = self.connection.more(|message| match message {
            Message::Answer(Answer::Body { body, .. }) => Some(Ok(body)),
            Message::Answer(Answer::Unavailable(gap)) => Some(Err(gap)),
            _ => None,
        })?;
        answer.transpose().map_err(|gap| self.unavailable(gap))
    }

    /// The server's view of the ledger, which nobody has signed.
    pub fn overview(&mut self) -> Result<Overview, Error> {
        self.connection.ask(&Message::Request(Request::Overview), |message| match message {
            Message::Reply(Reply::Overview(overview)) => Some(*overview),
            _ => None,
        })
    }

    /// The first position from which the server says that it holds the whole ledger.
    pub fn horizon(&mut self) -> Result<Position, Error> {
        self.connection.ask(&Message::Query(Query::horizon()), |message| match message {
            Message::Answer(Answer::Unavailable(Gap::Forgotten { kept_from })) => Some(kept_from),
            Message::Answer(Answer::Unavailable(_)) => Some(Position(0)),
            _ => None,
        })
    }

    pub fn forged(&self, reason: Invalid) -> Error {
        let name = &self.connection.server().host.name;
        let message = format_args!(
            "{name}'s answer does not verify: {reason}. It is forged or damaged, so do not trust \
             that replica: read from another"
        );
        Error::new(ErrorKind::Forged, message)
    }

    fn commit_nonce(&mut self, ours: Nonce) -> Result<(u64, Epoch), Error> {
        let question = Message::Request(Request::Fresh(ours));
        let answer = self.connection.ask(&question, |message| match message {
            Message::Reply(Reply::Fresh { nonce, configuration, epoch }) if nonce == ours => {
                Some(Ok((configuration, epoch)))
            }
            Message::Reply(Reply::NotAPlayer(standing)) => Some(Err(Ending::NotAPlayer(standing))),
            _ => None,
        })?;
        answer.map_err(|ending| Error::ended(&self.connection.server().host.name, ending))
    }

    fn fetch_blocks(
        &mut self,
        lineage: &mut Lineage,
        at: Locator,
        wait: bool,
    ) -> Result<Vec<Block>, Error> {
        let blocks = self.query(Query::Blocks { from: at, wait }, |answer| match answer {
            Answer::Blocks { from, blocks, .. } if from == at => Some(blocks),
            _ => None,
        })?;
        if blocks.first().is_some_and(|first| first.configuration > lineage.latest().number) {
            self.extend(lineage)?;
        }
        Ok(blocks)
    }

    fn query<T>(&mut self, query: Query, accept: impl Fn(Answer) -> Option<T>) -> Result<T, Error> {
        let answer = self.connection.ask(&Message::Query(query), |message| match message {
            Message::Answer(Answer::Unavailable(gap)) => Some(Err(gap)),
            Message::Answer(answer) => accept(answer).map(Ok),
            _ => None,
        })?;
        answer.map_err(|gap| self.unavailable(gap))
    }

    fn unavailable(&self, gap: Gap) -> Error {
        let name = &self.connection.server().host.name;
        let message = match gap {
            Gap::Forgotten { kept_from } => format!(
                "{name} holds its ledger only from position {kept_from} on: ask an archive, such as \
                 an observer without --retain, for what comes before"
            ),
            Gap::Damaged => format!("that part of {name}'s ledger is damaged: read from another"),
            Gap::Unknown => format!("{name} does not have that part of the ledger"),
        };
        let horizon = if let Gap::Forgotten { kept_from } = gap { Some(kept_from.0) } else { None };
        Error::new(ErrorKind::Unavailable, message).with_horizon(horizon)
    }
}

/// The tip after the epoch that holds `position`, unless `block` ends before it.
fn tip_within(
    lineage: &Lineage,
    block: &Block,
    position: Position,
) -> Result<Option<Tip>, Invalid> {
    require(block.start.length <= position, "a block starts after the position asked for")?;
    Ok(lineage.check(block)?.into_iter().find(|tip| tip.length > position))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::sample::{Sample, genesis};

    #[test]
    fn a_later_block_does_not_pass_for_the_one_that_holds_a_position() {
        let mut sample = Sample::new();
        sample.commit(&[&[(0, &["a"])]]).commit(&[&[(0, &["b"])]]);
        let tip = |position| tip_within(&Lineage::new(genesis()), &sample.blocks[1], position);
        assert!(tip(Position(0)).is_err());
        assert_eq!(tip(Position(1)).unwrap(), Some(sample.tip));
        assert_eq!(tip(Position(2)).unwrap(), None);
    }
}
