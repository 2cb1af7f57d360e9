//! Nothing signed leaves before what it vouches for is synced.
//!
//! Each signed message is compared, as it is sent, with what its sender's disk holds for certain.
//! So a breach shows in every run that has one, and not only where a crash falls into the gap.

use std::collections::BTreeSet;

use crate::auditor::AuditorState;
use crate::auditor::agreement;
use crate::auditor::agreement::ballot::Phase;
use crate::auditor::agreement::message::{self, News};
use crate::protocol::sequencing::{HardState, MemberState};
use crate::types::store::{Recovered, Request};
use crate::types::wire::{Message, Oversight, Reply, Sequencing, Witness};
use crate::types::{
    AuditorId, Block, Certificate, Claims, Committee, Domain, Epoch, Hash, Header, PlayerId, Seal,
};

/// Says what was not durable.
type Checked = Result<(), &'static str>;

fn demand(holds: bool, what: &'static str) -> Checked {
    if holds { Ok(()) } else { Err(what) }
}

/// What one replica's disk holds for certain.
#[derive(Default)]
pub struct ReplicaDisk {
    hard_state: Option<HardState>,
    /// The bodies written so far, which the next sync makes durable.
    written: BTreeSet<(Epoch, Hash)>,
}

impl ReplicaDisk {
    pub fn recovered(found: &Recovered) -> ReplicaDisk {
        let written = found.pending.iter().map(|(epoch, batch)| (*epoch, batch.digest().body));
        let hard_state = found.hard_state.as_deref().and_then(|it| borsh::from_slice(it).ok());
        ReplicaDisk { hard_state, written: written.collect() }
    }

    /// The number of the configuration that a restart would be in, at least.
    pub fn configuration(&self) -> u64 {
        self.hard_state.as_ref().map_or(0, |it| it.configuration)
    }

    /// The store has carried out `request`.
    pub fn apply(&mut self, request: &Request) -> Checked {
        match request {
            Request::Body { epoch, batch } => {
                self.written.insert((*epoch, batch.digest().body));
            }
            Request::Sync { hard_state, .. } => {
                let next: HardState =
                    borsh::from_slice(hard_state).map_err(|_| "a legible hard state")?;
                self.check_kept_by(&next)?;
                // Hard state that waits for its key is stored again although its epochs are over.
                let is_new = self.hard_state.as_ref().is_none_or(|last| *last != next);
                let mut bodies = next.bodies(next.committed.next).filter(|_| is_new);
                demand(
                    bodies.all(|(epoch, it)| self.written.contains(&(epoch, it.body))),
                    "a body that it vouches for",
                )?;
                drop(bodies);
                self.written.retain(|(epoch, _)| *epoch >= next.committed.next);
                self.hard_state = Some(next);
            }
            _ => {}
        }
        Ok(())
    }

    /// Checks that `later` takes back nothing of what is durable.
    pub fn check_kept_by(&self, later: &HardState) -> Checked {
        let Some(HardState { configuration, committed, member_state: Some(old), .. }) =
            &self.hard_state
        else {
            return Ok(());
        };
        if later.configuration > *configuration {
            return Ok(());
        }
        let new = later.member_state.as_ref().ok_or("its earlier state as a member")?;
        let skipped = later.committed.next.since(committed.next) as usize;
        let proposals = old.proposals.get(skipped..).unwrap_or_default();
        demand(new.proposals.starts_with(proposals), "its earlier proposals")?;
        demand(new.vote.next > old.vote.next || new.vote == old.vote, "its earlier vote")?;
        let certified = certified(new, later.committed.next);
        demand(certified >= self::certified(old, committed.next), "its earlier certificate")?;
        demand(
            old.frozen_status.is_none() || old.frozen_status == new.frozen_status,
            "its earlier freeze",
        )
    }

    /// Checks what `me` has signed in a message of `committee`, which lists this disk.
    pub fn check_sent(&self, me: PlayerId, committee: &Committee, message: &Message) -> Checked {
        let Some(durable) = self.within(me, committee) else { return Ok(()) };
        match message {
            Message::Sequencing(
                _,
                Sequencing::Header(header) | Sequencing::Body { header: Some(header), .. },
            ) => durable.header(header),
            Message::Sequencing(_, Sequencing::Certificate(it)) => durable.certificate(it),
            Message::Oversight(_, Oversight::Opening(opening)) => {
                demand(opening.value.vote.next <= durable.voted(), "the vote that it opens")?;
                opening.value.headers.iter().try_for_each(|header| durable.header(header))
            }
            Message::Oversight(_, Oversight::Status { status, .. }) => {
                let frozen_status = durable.member_state.and_then(|it| it.frozen_status.as_ref());
                demand(frozen_status.is_some_and(|it| it.status == *status), "its freeze")
            }
            _ => Ok(()),
        }
    }

    /// A commit is acknowledged and served at once, so the replica's own vote in it must be synced.
    pub fn check_committed(&self, me: PlayerId, committee: &Committee, block: &Block) -> Checked {
        match (&block.seal, self.within(me, committee)) {
            (Seal::Commit(commit), Some(durable)) => durable.certificate(commit),
            _ => Ok(()),
        }
    }

    /// None once the configuration's closing is durable, since nothing of it can be undone then.
    fn within(&self, me: PlayerId, committee: &Committee) -> Option<Durable<'_>> {
        let hard_state = self.hard_state.as_ref().filter(|it| it.configuration >= committee.number);
        hard_state.is_none_or(|it| it.configuration == committee.number).then(|| Durable {
            me,
            committed: hard_state.map_or(committee.base, |it| it.committed).next,
            member_state: hard_state.and_then(|it| it.member_state.as_ref()),
        })
    }
}

fn certified(member_state: &MemberState, committed: Epoch) -> Epoch {
    member_state.certificate.as_ref().map_or(committed, |it| it.tip.next.max(committed))
}

/// What a member may have signed in one configuration.
struct Durable<'a> {
    me: PlayerId,
    committed: Epoch,
    member_state: Option<&'a MemberState>,
}

impl Durable<'_> {
    fn voted(&self) -> Epoch {
        self.member_state.map_or(self.committed, |it| it.vote.next)
    }

    fn header(&self, header: &Header) -> Checked {
        let proposals = self.member_state.map_or(&[][..], |it| &it.proposals);
        let is_durable = |(epoch, digest): (Epoch, _)| {
            epoch < self.committed
                || proposals.get(epoch.since(self.committed) as usize) == Some(digest)
        };
        let mut proposed = header.first.until(header.end()).zip(&header.digests);
        demand(header.sender() != self.me || proposed.all(is_durable), "its proposal")?;
        self.claims(header.claims())
    }

    fn certificate(&self, certificate: &Certificate) -> Checked {
        certificate.attestations.iter().try_for_each(|it| self.claims(&it.value))
    }

    fn claims(&self, claims: &Claims) -> Checked {
        let certified =
            self.member_state.map_or(self.committed, |it| certified(it, self.committed));
        demand(claims.sender != self.me || claims.vote.next <= self.voted(), "its vote")?;
        demand(claims.sender != self.me || claims.round3.next <= certified, "its certificate")
    }
}

/// Checks a message of the auditor `me` against the state that it has `saved`.
pub fn check_auditor(
    me: AuditorId,
    quorum: usize,
    saved: Option<&[u8]>,
    message: &Message,
) -> Checked {
    let saved =
        || saved.and_then(|it| borsh::from_slice::<AuditorState>(it).ok()).unwrap_or_default();
    let (number, message) = match message {
        Message::Oversight(
            number,
            it @ (Oversight::Reconfig(_)
            | Oversight::NewConfiguration(_)
            | Oversight::Agreement { .. }),
        ) => (*number, it),
        Message::Reply(Reply::OrderTaken { number }) => {
            let AuditorState { archive, order, .. } = saved();
            let done = archive.configurations.last().map_or(0, |it| it.configuration.last_order);
            let taken = order.map_or(done, |order| order.value.number);
            return demand(*number <= taken, "the order that it took");
        }
        Message::Reply(Reply::Testimony(testimony))
            if matches!(testimony.witness, Witness::Auditor { is_frozen: true, .. }) =>
        {
            let AuditorState { archive, frozen, .. } = saved();
            let last = archive.configurations.last().map(|it| &it.configuration);
            let has_left = last
                .is_some_and(|it| Hash::of(Domain::Configuration, it) != testimony.configuration);
            return demand(frozen.0 || has_left, "its freeze");
        }
        _ => return Ok(()),
    };
    let AuditorState { archive, reconfiguration, .. } = saved();
    let closed = archive.configurations.len() as u64;
    if number < closed {
        return Ok(());
    }
    let reconfiguration =
        reconfiguration.filter(|_| number == closed).ok_or("its decision to close")?;
    match message {
        Oversight::NewConfiguration(_) => Err("the successor"),
        Oversight::Agreement { body } => {
            let message = message::Message::decode(body).map_err(|_| "a legible message")?;
            check_agreement(me, quorum, &reconfiguration.agreement.unwrap_or_default(), &message)
        }
        _ => Ok(()),
    }
}

fn check_agreement(
    me: AuditorId,
    quorum: usize,
    saved: &agreement::Saved,
    message: &message::Message,
) -> Checked {
    if saved.decided.is_some() {
        return Ok(());
    }
    let mut own = message.readies.iter().map(|it| &it.value).filter(|it| it.auditor == me);
    let ready_for = saved.synchroniser.ready_for(me);
    demand(own.all(|it| Some(it.attempt) <= ready_for), "its readiness")?;
    // A restart sits out the last attempt that a quorum of the saved readies has started.
    let has_started = |attempt| {
        let readies = saved.synchroniser.readies();
        readies.iter().filter(|it| it.value.attempt >= attempt).count() >= quorum
    };
    match &message.news {
        News::Decided(_) => Err("its decision"),
        News::Chain(chain) => demand(has_started(chain.attempt), "its attempt"),
        News::Ballots(ballots) => ballots.iter().try_for_each(|ballot| match ballot.phase {
            Phase::Prepare => demand(has_started(ballot.attempt), "its attempt"),
            Phase::Endorse => {
                let locked = saved.lock.as_ref().map(|lock| lock.attempt);
                demand(locked >= Some(ballot.attempt), "its lock")
            }
        }),
    }
}
