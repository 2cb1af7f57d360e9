mod crashes;
mod damage;
mod directories;
mod levels;
mod reading;
mod retention;
mod watermarks;
mod writing;

use super::format::{hard_state, segment};
use super::store::scrub::Scrub;
use super::*;
use crate::lab::ram_disk::RamDisk;
use crate::lab::sample::{self, Sample, empty_disk, genesis};
use crate::proof::{LedgerCheck, Summary};
use crate::types::store::{Recovered, Request, Response};
use crate::types::wire::{Answer, Gap, Locator, Query};
use crate::types::{Block, Epoch, LinkKey, Peer, Position};

const FROM_THE_START: Locator = Locator::Epoch { configuration: 0, epoch: Epoch(0) };

fn read(query: Query) -> Request {
    Request::Read { reader: Peer::Node(LinkKey([0; 32])), query }
}

fn answers(response: Result<Option<Response>, Fault>) -> Vec<Answer> {
    let Ok(Some(Response::Read { answers, .. })) = response else { panic!("{response:?}") };
    answers
}

fn all_blocks(store: &mut Store<impl Disk>) -> Vec<Block> {
    match answers(store.apply(read(Query::Blocks { from: FROM_THE_START, wait: false }))).pop() {
        Some(Answer::Blocks { blocks, more: false, .. }) => blocks,
        other => panic!("{other:?}"),
    }
}

/// What `fl verify --data` does.
fn verify(disk: &RamDisk) -> Result<Summary, Fault> {
    let (mut scrub, mut check) = (Scrub::open(disk.clone())?, LedgerCheck::new(&genesis()));
    scrub.check_hard_state()?;
    scrub.check_segments(&mut |item, _| check.take(item))?;
    Ok(check.finish())
}

fn refusal(disk: &RamDisk) -> String {
    Store::open(disk.copy()).err().expect("the store opened").to_string()
}

/// The ticket of the sample's sync that this hard state is from.
fn ticket(recovered: &Recovered) -> Option<u64> {
    recovered.hard_state.as_ref().map(|hard_state| borsh::from_slice(hard_state).unwrap())
}

fn pending(recovered: &Recovered) -> Vec<String> {
    let transactions = recovered.pending.iter().flat_map(|(_, batch)| batch.transactions().iter());
    transactions.map(|bytes| String::from_utf8_lossy(bytes).trim_end().to_owned()).collect()
}

/// Long enough to earn an inline hard state.
fn long(text: &str) -> String {
    format!("{text:4096}")
}
