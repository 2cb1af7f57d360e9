//! One message slipped into the recorded life of a real replica or auditor.
//!
//! An input is the number of a turn (two bytes), a sender (one byte) and the message. The sender
//! is byzantine, so whatever the message claims in its name is signed anew with its key. The node
//! then lives the rest of its life, which brings out any harm that the message did.

use std::sync::Arc;

use bytes::Bytes;

use super::recording::{CLIENT, DELTA, PLAYERS, RECORDING, Turn};
use crate::types::wire::{Message, Oversight, Sequencing};
use crate::types::{Claims, Committee, Finding, Header, SecretKey, Signable, Signed};

pub fn replica(input: &[u8]) -> bool {
    intrude(0, input)
}

pub fn auditor(input: &[u8]) -> bool {
    intrude(PLAYERS, input)
}

pub fn replica_seeds() -> Vec<Vec<u8>> {
    seeds(0)
}

pub fn auditor_seeds() -> Vec<Vec<u8>> {
    seeds(PLAYERS)
}

/// Each message that the host got, just ahead of the original.
fn seeds(host: usize) -> Vec<Vec<u8>> {
    let seeds = (0u16..).zip(&RECORDING.turns[host]).filter_map(|(index, turn)| {
        let (from, bytes) = turn.message.as_ref()?;
        Some([&index.to_le_bytes()[..], &[*from as u8], bytes].concat())
    });
    seeds.collect()
}

fn intrude(host: usize, input: &[u8]) -> bool {
    let [low, high, from, message @ ..] = input else { return false };
    let Ok(mut message) = Message::decode(Bytes::copy_from_slice(message)) else { return false };
    let (turns, from) = (&RECORDING.turns[host], usize::from(*from) % (CLIENT + 1));
    let (before, after) =
        turns.split_at(usize::from(u16::from_le_bytes([*low, *high])) % turns.len());
    if from == host {
        return false;
    }
    let mut process = RECORDING.boot(host);
    before.iter().for_each(|turn| drop(RECORDING.play(&mut process, turn.clone())));
    if let Some(key) = RECORDING.keys.get(from) {
        Forger { committee: process.committee(), key }.sign(&mut message);
    }
    let intrusion = Turn { now: after[0].now, message: Some((from, message.pack().1.joined())) };
    let timeouts =
        (1..4).map(|it| Turn { now: after[after.len() - 1].now + DELTA * it, message: None });
    for turn in [intrusion].into_iter().chain(after.iter().cloned()).chain(timeouts) {
        RECORDING.play(&mut process, turn);
    }
    true
}

struct Forger<'a> {
    committee: &'a Committee,
    key: &'a SecretKey,
}

impl Forger<'_> {
    fn sign(&self, message: &mut Message) {
        match message {
            Message::Sequencing(
                _,
                Sequencing::Header(it) | Sequencing::Body { header: Some(it), .. },
            ) => {
                self.sign_header(it);
            }
            Message::Oversight(_, oversight) => match oversight {
                Oversight::Report(report) => {
                    report.slow.iter_mut().for_each(|it| self.sign_value(it))
                }
                Oversight::Echo(echo) => {
                    echo.report.slow.iter_mut().for_each(|it| self.sign_value(it));
                    echo.leave.iter_mut().for_each(|it| self.sign_value(it));
                }
                Oversight::Demand(demand) | Oversight::SpanDemand { demand, .. } => {
                    demand.headers.iter_mut().for_each(|it| self.sign_header(it))
                }
                Oversight::Opening(opening) => self.sign_value(opening),
                Oversight::Record(record) => self.sign_value(record),
                Oversight::Status { status, .. } => self.sign_value(status),
                Oversight::Finding(finding) => {
                    if let Finding::Rejoin(rejoin) = finding.as_mut() {
                        self.sign_value(rejoin);
                    }
                }
                _ => {}
            },
            _ => {}
        }
    }

    fn sign_header(&self, header: &mut Arc<Header>) {
        let claims = header.claims();
        if self.committee.player_at(&self.key.public().link) == Some(claims.sender) {
            let (Claims { sender, vote, round3, .. }, digests) =
                (claims.clone(), header.digests.clone());
            let signed =
                Header::sign(self.committee, sender, self.key, header.first, digests, vote, round3);
            *header = signed.into();
        }
    }

    fn sign_value<T: Signable + Clone>(&self, signed: &mut Signed<T>) {
        *signed = Signed::new(signed.value.clone(), self.committee, self.key);
    }
}
