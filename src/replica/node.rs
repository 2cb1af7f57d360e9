//! A replica: it takes events, hands each to the part that it concerns, and acts once in each turn.

mod jump;

use std::cmp::Ordering;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::backfill::Backfill;
use super::catch_up::{CatchUp, Holdings};
use super::clients::{Admission, ClientService};
use super::counters::Counters;
use super::early::EarlyMessages;
use super::history::{History, decode_state, layouts};
use super::identity::Identity;
use super::member::{Member, Turn};
use super::offers::Offers;
use super::overseers::{Inquiry, Overseers};
use super::readers::Readers;
use super::recovery::Recovery;
use super::repair;
use super::report::{Departure, View};
use super::role::Role;
use super::scout::Scout;
use super::writes::{Held, Writes};
use crate::protocol::da2a::Pattern;
use crate::protocol::sequencing::{Extension, HardState, Sequencer};
use crate::service::Tuning;
use crate::service::{Outboxes, Refusals};
use crate::types::store::{Recovered, Request, Response};
use crate::types::wire::{
    self, Answer, Demand, DiskHealth, Envelope, Hello, Message, Mode, Oversight, Overview,
    RecoveryStep, Reply, Sequencing, send,
};
use crate::types::{
    Batches, Block, Committee, Epoch, Error, Event, FilledEpoch, Finding, Halt, Invalid, LostState,
    Network, NewConfiguration, Node, Owed, Peer, Reconfig, Seal, Standing, Time, require,
};

/// How long a replica that has lost its place still serves: its clients need their last receipts,
/// and to be told why there will be no more. It has no seat by then, so it signs nothing.
const LAST_ANSWERS: Duration = Duration::from_secs(10);

/// One player's or observer's node, across all configurations.
///
/// It keeps these true, whatever its peers send and whenever it crashes:
/// - A new claim or a status first leaves from [`handle_storage`](Replica::handle_storage), once
///   the hard state behind it is synced.
/// - The ledger grows only in [`commit`](Replica::commit), or jumps to a checkpoint, by a
///   proof that has been checked.
/// - A client gets a receipt only for what is committed.
pub struct Replica {
    identity: Identity,
    tuning: Tuning,
    role: Role,
    history: History,
    writes: Writes,
    catch_up: CatchUp,
    scout: Scout,
    backfill: Backfill,
    /// Whether storage prunes the ledger.
    is_bounded: bool,
    early: EarlyMessages,
    clients: ClientService,
    readers: Readers,
    checkpoints: Offers,
    outboxes: Outboxes,
    overseers: Overseers,
    refusals: Refusals,
    counters: Counters,
    disk: DiskHealth,
    is_stopping: bool,
    told: Told,
    advanced_at: Time,
    /// A halt that the configurations call for, and when it takes effect.
    dismissal: Option<(Time, Halt)>,
}

/// What the master hears of at once when it begins, and not only in answer to its next probe.
#[derive(Clone, Copy, Default)]
struct Told {
    complaint: bool,
    stall: bool,
    leave: bool,
}

// Starting, and what a driver calls.
impl Replica {
    /// Starts from what storage holds.
    pub fn new(
        genesis: Committee,
        identity: Identity,
        tuning: Tuning,
        recovered: Recovered,
    ) -> Result<Replica, LostState> {
        let state = recovered.checkpoint.as_deref().map_or(Some(Default::default()), decode_state);
        let (commit, sessions) = state.ok_or(LostState("the checkpoint is malformed"))?;
        let hard_state = recovered.hard_state.as_deref().map(borsh::from_slice::<HardState>);
        let hard_state =
            hard_state.transpose().map_err(|_| LostState("the promises are malformed"))?;
        let history = History::recover(genesis, commit, &recovered)?;
        let committees = history.committees().to_vec();
        let mut replica = Replica {
            role: Role::new(Time::ZERO, identity.sequencer(history.end()), tuning),
            writes: Writes::new(history.committee().number, tuning),
            catch_up: CatchUp::new(Peer::Node(identity.key.public().link), tuning.delta),
            clients: ClientService::recover(sessions, &identity, &committees, &recovered)?,
            scout: Scout::default(),
            backfill: Backfill::default(),
            is_bounded: false,
            early: EarlyMessages::default(),
            readers: Readers::default(),
            checkpoints: Offers::default(),
            outboxes: Outboxes::default(),
            overseers: Overseers::default(),
            refusals: Refusals::default(),
            counters: Counters::default(),
            disk: DiskHealth::Slow,
            is_stopping: false,
            told: Told::default(),
            advanced_at: Time::ZERO,
            dismissal: None,
            identity,
            tuning,
            history,
        };
        if let Some(hard_state) = hard_state {
            replica.history.resume_tail(hard_state.tail.clone(), &mut replica.writes);
            replica.role = Role::Recovering(Box::new(Recovery::new(hard_state, recovered.pending)));
            replica.try_resuming(Time::ZERO)?;
            // What came from storage need not go back to it.
            replica.role.member_mut().into_iter().for_each(Member::forget_deliveries);
        }
        committees.windows(2).for_each(|it| replica.note_dismissal(Time::ZERO, &it[0], &it[1]));
        replica.halt_if_dismissed(Time::ZERO);
        Ok(replica)
    }

    /// Says that storage prunes the ledger, so that the replica is no archive.
    pub fn note_bounded(&mut self) {
        self.is_bounded = true;
    }

    /// Begins a segment after so many blocks, for a simulation that is too short to fill one.
    #[cfg(any(test, feature = "lab"))]
    pub fn set_segment_blocks(&mut self, blocks: u32) {
        self.history.checkpoint_blocks = blocks;
    }

    /// The next request for storage. Drain these after every other call.
    pub fn poll_storage(&mut self) -> Option<Request> {
        self.writes.poll()
    }

    /// Takes storage's answer. After a sync, this is where a vote leaves. Call `advance` afterwards.
    pub fn handle_storage(&mut self, now: Time, response: Response, network: &mut dyn Network) {
        match response {
            _ if self.halt().is_some() => {}
            Response::Read { reader, answers } => {
                let is_connected = network.path(reader).connected;
                self.readers.answer(
                    reader,
                    answers,
                    &self.history,
                    is_connected,
                    &mut self.outboxes,
                );
            }
            Response::Holes { spans, closings } => self.backfill.note_holes(spans, closings),
            Response::Synced { ticket } => {
                for held in self.writes.release(now, ticket, self.committee().number) {
                    if let (Held::Status, Role::Frozen { is_synced, .. }) = (&held, &mut self.role)
                    {
                        *is_synced = true;
                    }
                    let released = match held {
                        Held::Header(header) => self.role.member_mut().map(|it| it.publish(header)),
                        Held::Status => self.status(self.committee().auditor_peers()),
                    };
                    send(network, released);
                }
            }
        }
    }

    pub fn committee(&self) -> &Committee {
        self.history.committee()
    }

    pub fn tuning(&self) -> Tuning {
        self.tuning
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    pub fn overview(&self, network: &dyn Network) -> Overview {
        self.view(self.advanced_at).overview(self.mode(), network)
    }

    /// Once this is set the replica does nothing more, and its process must exit.
    pub fn halt(&self) -> Option<&Halt> {
        if let Role::Halted(halt) = &self.role { Some(halt) } else { None }
    }

    /// Asks the master to go on without this replica, which goes on voting until it has.
    pub fn leave(&mut self) {
        self.is_stopping = true;
    }

    pub fn departure(&self, network: &dyn Network) -> Departure {
        self.view(self.advanced_at).departure(&self.overseers, network)
    }

    pub fn is_recovering(&self) -> bool {
        matches!(self.role, Role::Recovering(_))
    }

    /// Whether some client waits for its session to be found in the history.
    #[cfg(any(test, feature = "lab"))]
    pub fn is_rebuilding_sessions(&self) -> bool {
        self.clients.is_rebuilding()
    }

    /// What a sync would store now.
    pub fn hard_state(&self) -> HardState {
        self.role.hard_state(&self.history)
    }

    fn view(&self, now: Time) -> View<'_> {
        let Replica { identity, tuning, role, history, writes, .. } = self;
        View {
            now,
            identity,
            tuning,
            role,
            history,
            writes,
            disk: self.disk,
            is_stopping: self.is_stopping,
        }
    }

    fn mode(&self) -> Mode {
        match self.tuning.pattern {
            Pattern::Alert => Mode::Alert,
            _ => self.overseers.mode(&self.committee().master),
        }
    }

    fn admission(&self) -> Admission {
        match self.identity.standing(self.committee()) {
            standing if standing.is_none_or(Standing::is_gone) => Admission::Closed(standing),
            _ if self.identity.is_listed(self.committee()) && !self.is_recovering() => {
                Admission::Open(self.committee().level)
            }
            _ => Admission::CatchingUp,
        }
    }

    fn fail(&mut self, now: Time, sender: Option<Peer>, error: Error) {
        match error {
            Error::Halted(halt) => self.role = Role::Halted(halt),
            Error::Refused(reason) => {
                self.counters.messages_refused += 1;
                sender.into_iter().for_each(|sender| self.refusals.note(now, sender));
                let sender = sender.map_or("a source of blocks", |it| self.committee().name_of(it));
                tracing::warn!("refused a message from {sender}: {reason}");
            }
        }
    }
}

impl Node for Replica {
    fn handle_event(&mut self, now: Time, event: Event, network: &mut dyn Network) {
        self.react(now, event, network);
    }

    /// One turn: take in what has come, commit what can be, then propose, vote and sync.
    fn advance(&mut self, now: Time, network: &mut dyn Network) {
        self.advanced_at = now;
        self.overseers.expire(now, self.tuning.delta);
        self.deliver(now, network);
        self.fetch(now, network);
        self.jump_if_due(now, network);
        self.recover(now, network);
        self.halt_if_dismissed(now);
        if self.halt().is_some() {
            return;
        }
        self.sequence(now, network);
        self.answer_probes(now, network);
        if self.writes.needs_settling(now) && self.writes.can_sync() {
            self.sync(now, None);
        }
        // Its own duties are done, and what others have asked for comes last.
        let is_busy = self.role.member().is_some_and(|member| member.is_sending(network));
        self.outboxes.feed(now, is_busy, network);
        self.look_back(now, network);
        self.readers.advance(&self.history, &self.outboxes, &mut self.writes);
    }

    fn deadline(&self) -> Option<Time> {
        let view = self.view(self.advanced_at);
        let deadlines = [
            self.role.deadline(),
            view.complains_at().filter(|_| !self.told.complaint),
            view.stalls_at().filter(|_| !self.told.stall),
            self.catch_up.deadline().filter(|_| !self.writes.is_backlogged()),
            self.scout.deadline(),
            self.look_back_deadline(),
            self.writes.deadline(),
            self.outboxes.deadline(),
            self.dismissal.as_ref().map(|(at, _)| *at),
        ];
        deadlines.into_iter().flatten().min().filter(|_| self.halt().is_none())
    }
}

// Events.
impl Replica {
    fn react(&mut self, now: Time, event: Event, network: &mut dyn Network) {
        match event {
            _ if self.halt().is_some() => {}
            Event::Connected(peer @ Peer::Node(_)) => {
                self.catch_up.note_connected(peer, network);
                self.backfill.retry();
                self.overseers.forget(peer);
                send(network, self.greeting(peer));
            }
            Event::Connected(Peer::Client { .. }) => {}
            Event::Closed(peer) => {
                self.catch_up.note_closed(peer);
                self.readers.forget(peer);
                self.outboxes.forget(peer);
                self.clients.forget(peer);
            }
            Event::Message(from, _) if self.refusals.is_ignored(now, from) => {}
            Event::Message(from, bytes) => {
                let size = bytes.len();
                let handled = Message::decode(bytes)
                    .map_err(Error::from)
                    .and_then(|message| self.handle_message(now, from, message, size, network));
                handled.unwrap_or_else(|error| self.fail(now, Some(from), error));
            }
        }
    }

    /// Makes up for what a new link, or a new configuration, has lost.
    fn greeting(&self, peer: Peer) -> Option<Envelope> {
        let committee = self.committee();
        match (self.role.sequencer(), committee.slot_of(peer)) {
            (Some(sequencer), Some(slot)) => repair::greeting(sequencer, slot),
            _ if committee.player_of(peer).is_some() => {
                Some(committee.announcement(self.history.tip().next).to(peer))
            }
            _ => self.status([peer].into_iter().filter(|it| committee.auditor_of(*it).is_some())),
        }
    }

    fn greet_members(&self, network: &mut dyn Network) {
        let members = self.committee().member_peers().filter(|_| self.role.member().is_some());
        send(network, members.filter_map(|peer| self.greeting(peer)));
    }

    fn status(&self, auditors: impl IntoIterator<Item = Peer>) -> Option<Envelope> {
        Some(self.committee().oversight(self.role.status()?).addressed(auditors))
    }

    fn handle_message(
        &mut self,
        now: Time,
        from: Peer,
        message: Message,
        size: usize,
        network: &mut dyn Network,
    ) -> Result<(), Error> {
        let (number, unfinished) = (self.committee().number, self.history.tip().next);
        if let Some(hello) = Hello::within(&message) {
            self.answer(from, |_| hello.wants_reply.then(|| Hello::own(false)));
            return Ok(());
        }
        match (message, from) {
            (Message::Query(query), _) => {
                match self.checkpoints.offer(now, from, &query, self.history.end(), &self.tuning) {
                    Some(checkpoint) => checkpoint.send(network, from),
                    None => self.readers.ask(from, query),
                }
            }
            (Message::Request(wire::Request::Overview), _) => {
                self.answer(from, |it| {
                    Some(Message::Reply(Reply::Overview(Box::new(it.overview(network)))))
                });
            }
            (Message::Request(wire::Request::Recovery(step)), Peer::Client { .. }) => {
                if from.key() == self.committee().authority.link {
                    self.take_recovery_step(now, from, step, network)?;
                }
                let testimony = Box::new(self.view(now).testimony());
                Message::Reply(Reply::Testimony(testimony)).send(network, from);
            }
            (Message::Request(request), Peer::Client { .. }) => {
                let replies = self.clients.handle(from, request, self.admission(), unfinished)?;
                let is_busy =
                    |it: &&Envelope| matches!(it.message, Message::Reply(Reply::Busy { .. }));
                self.counters.appends_pushed_back += replies.iter().filter(is_busy).count() as u64;
                send(network, replies);
            }
            (Message::Sequencing(theirs, message), Peer::Node(_)) => match theirs.cmp(&number) {
                Ordering::Greater => {
                    if theirs - number == 1 && self.committee().player_of(from).is_some() {
                        self.early.keep(from, message, size);
                    }
                    send(network, self.catch_up.hint(now, from, self.history.end()));
                }
                Ordering::Equal => self.handle_sequencing(now, from, message, network)?,
                Ordering::Less if matches!(message, Sequencing::Want(_)) => {
                    self.answer(from, |it| Some(it.committee().announcement(unfinished)));
                }
                Ordering::Less => {}
            },
            (Message::Oversight(theirs, message), Peer::Node(_)) => {
                self.handle_oversight(now, from, theirs, message, network)?;
            }
            (Message::Answer(answer), Peer::Node(_)) => {
                match self.route_answer(now, from, answer, network)? {
                    Some(answer) => self.handle_answer(now, from, answer)?,
                    None => self.catch_up.note_other_answer(now, from),
                }
            }
            _ => return Err(Invalid("a message is not for its sender to send").into()),
        }
        Ok(())
    }

    /// A node that has yet to take its last answer gets no further one.
    fn answer(&mut self, asker: Peer, answer: impl FnOnce(&Replica) -> Option<Message>) {
        let is_due = matches!(asker, Peer::Client { .. }) || self.outboxes.is_empty(asker);
        if let Some(answer) = is_due.then(|| answer(self)).flatten() {
            self.outboxes.push(asker, answer);
        }
    }

    fn handle_sequencing(
        &mut self,
        now: Time,
        from: Peer,
        message: Sequencing,
        network: &mut dyn Network,
    ) -> Result<(), Error> {
        let is_insider = !self.committee().is_outsider(from);
        let Some(member) = self.role.member_mut().filter(|_| is_insider) else { return Ok(()) };
        let (writes, outboxes, counters) =
            (&mut self.writes, &mut self.outboxes, &mut self.counters);
        let turn = &mut Turn { now, network, writes, outboxes, counters };
        member.handle(from, message, self.history.end(), turn)
    }

    fn handle_answer(&mut self, now: Time, from: Peer, answer: Answer) -> Result<(), Error> {
        self.catch_up.note_answer(now, from, &answer);
        match answer {
            Answer::Blocks { blocks, more, .. } => {
                let holdings =
                    Holdings { ledger: self.history.end(), voter: self.role.sequencer() };
                self.catch_up.handle_blocks(now, from, blocks, more, holdings)?;
            }
            Answer::Body { epoch, body } => {
                if let Role::Recovering(recovery) = &mut self.role {
                    recovery.handle_body(epoch, body.clone())?;
                }
                self.catch_up.handle_body(now, epoch, body)?;
            }
            Answer::Unavailable(_) | Answer::Configurations { .. } => {}
        }
        Ok(())
    }

    /// Takes an auditor's message about the configuration numbered `theirs`.
    fn handle_oversight(
        &mut self,
        now: Time,
        from: Peer,
        theirs: u64,
        message: Oversight,
        network: &mut dyn Network,
    ) -> Result<(), Error> {
        let committee = self.history.committee();
        if committee.auditor_of(from).is_none() {
            // It may be an auditor of its own configuration. Whichever is behind catches up.
            require(theirs != committee.number, "only auditors oversee")?;
            if theirs > committee.number {
                send(network, self.catch_up.hint(now, from, self.history.end()));
            } else {
                self.answer(from, |it| Some(it.committee().announcement(it.history.tip().next)));
            }
            return Ok(());
        }
        if let Oversight::NewConfiguration(successor) = &message {
            self.history.end().check_against(&Seal::Closed(successor.clone()))?;
        }
        if theirs > committee.number {
            send(network, self.catch_up.hint(now, from, self.history.end()));
        }
        match message {
            Oversight::Poll { mode, timing } => {
                self.overseers.note(
                    now,
                    from,
                    Inquiry { configuration: theirs, mode, timing, probe: None },
                );
            }
            Oversight::Probe(probe) => {
                let (mode, timing) = (probe.mode, probe.timing);
                self.overseers.note(
                    now,
                    from,
                    Inquiry { configuration: theirs, mode, timing, probe: Some(probe) },
                );
            }
            Oversight::Reconfig(_) | Oversight::NewConfiguration(_)
                if theirs < committee.number =>
            {
                tracing::debug!("ignored a message about configuration {theirs}, which has closed");
            }
            _ if theirs != committee.number => {}
            Oversight::Demand(demand) => {
                let bodies = Vec::from_iter((demand.owed == Owed::Batch).then_some(demand.epoch));
                self.handle_demand(now, from, demand, bodies, network)?;
            }
            Oversight::SpanDemand { demand, bodies } => {
                self.handle_demand(now, from, demand, bodies, network)?
            }
            Oversight::Reconfig(reconfig) => self.handle_reconfig(now, from, &reconfig, network)?,
            Oversight::NewConfiguration(successor) => self.close(now, from, successor, network)?,
            _ => return Err(Invalid("a message is not for a replica").into()),
        }
        Ok(())
    }

    fn handle_demand(
        &mut self,
        now: Time,
        auditor: Peer,
        demand: Demand,
        bodies: Vec<Epoch>,
        network: &mut dyn Network,
    ) -> Result<(), Error> {
        let Replica { role, writes, outboxes, counters, .. } = self;
        let turn = &mut Turn { now, network, writes, outboxes, counters };
        role.member_mut()
            .map_or(Ok(()), |member| member.handle_demand(auditor, demand, bodies, turn))
    }

    fn handle_reconfig(
        &mut self,
        now: Time,
        auditor: Peer,
        reconfig: &Reconfig,
        network: &mut dyn Network,
    ) -> Result<(), Invalid> {
        if let Role::Member(_) = self.role {
            reconfig.check(self.committee())?;
            self.freeze(now, network);
        }
        send(network, self.status([auditor]));
        Ok(())
    }

    /// Algorithm 1, lines 24-25. The status leaves from `handle_storage`.
    fn freeze(&mut self, now: Time, network: &mut dyn Network) {
        if let Role::Member(_) = self.role {
            // Every body that the status vouches for must be with storage before the sync.
            self.deliver(now, network);
            self.role.freeze(now);
            self.sync(now, Some(Held::Status));
        }
    }

    /// In a recovery the authority stands in for the master.
    fn take_recovery_step(
        &mut self,
        now: Time,
        authority: Peer,
        step: RecoveryStep,
        network: &mut dyn Network,
    ) -> Result<(), Error> {
        match step {
            RecoveryStep::Freeze(hash) if hash == *self.committee().hash() => {
                self.freeze(now, network);
            }
            RecoveryStep::Enter(successor) => {
                self.history.end().check_against(&Seal::Closed(successor.clone()))?;
                if successor.signed.configuration.parent == *self.committee().hash() {
                    self.close(now, authority, successor, network)?;
                }
            }
            RecoveryStep::Inquire | RecoveryStep::Freeze(_) => {}
        }
        Ok(())
    }

    /// Algorithm 1, line 26. The successor joins the ledger as a fetched block does: in this turn
    /// if this replica holds the closing chain, and otherwise once it has fetched that.
    fn close(
        &mut self,
        now: Time,
        auditor: Peer,
        successor: Arc<NewConfiguration>,
        network: &mut dyn Network,
    ) -> Result<(), Error> {
        let (base, ledger) = (successor.signed.configuration.base, self.history.end());
        let voter = self.role.sequencer();
        if base.next > ledger.tip().next
            && !voter.is_some_and(|it| it.epoch_map.chain().holds(&base))
        {
            successor.check(ledger.committee)?;
            send(network, self.catch_up.hint(now, auditor, ledger));
            return Ok(());
        }
        let block = Block::bare(ledger.committee.number, Seal::Closed(successor));
        self.catch_up.handle_blocks(now, auditor, vec![block], false, Holdings { ledger, voter })
    }
}

// The steps of a turn.
impl Replica {
    /// Checks the headers that have come, hands new bodies to storage, and votes.
    fn deliver(&mut self, now: Time, network: &mut dyn Network) {
        let Some(member) = self.role.member_mut() else { return };
        let (writes, outboxes, counters) =
            (&mut self.writes, &mut self.outboxes, &mut self.counters);
        let turn = &mut Turn { now, network, writes, outboxes, counters };
        for (from, reason) in member.deliver(turn) {
            self.fail(now, Some(from), reason.into());
        }
    }

    /// Commits the fetched blocks that are complete, and asks for more.
    fn fetch(&mut self, now: Time, network: &mut dyn Network) {
        let wants_bodies = !self.expects_jump(now);
        while !self.writes.is_backlogged() && self.halt().is_none() {
            let holdings = Holdings { ledger: self.history.end(), voter: self.role.sequencer() };
            let outcome = match self.catch_up.poll_block(holdings) {
                Ok(Some((extension, bodies))) => self.adopt(now, extension, bodies, network),
                Err(error) => Err(error),
                Ok(None) => {
                    let standing = self.identity.standing(self.history.committee());
                    let follows =
                        holdings.voter.is_none() && !standing.is_some_and(Standing::is_gone);
                    let queries =
                        self.catch_up.advance(now, follows, wants_bodies, holdings, network);
                    return send(network, queries);
                }
            };
            outcome.unwrap_or_else(|error| self.fail(now, None, error));
        }
    }

    fn adopt(
        &mut self,
        now: Time,
        extension: Extension,
        bodies: Batches,
        network: &mut dyn Network,
    ) -> Result<(), Error> {
        let (Extension { block, next }, committee) = (extension, self.committee());
        if let Some(slot) =
            self.identity.slot(committee).filter(|_| self.identity.is_listed(committee))
        {
            self.role.check_remembered(committee.members()[slot], &block.seal, &self.history)?;
        }
        for ((epoch, _), batch) in &bodies {
            self.writes.write_body(*epoch, batch.clone());
        }
        self.counters.blocks_fetched += 1;
        self.commit(now, block.filled, block.seal, &bodies, network);
        if let Some(next) = next {
            self.enter(now, next, network);
        }
        self.checkpoint_if_due();
        Ok(())
    }

    /// The master may yet ask for what a member commits after its status. Without a checkpoint that
    /// stays in the active segment, which is never pruned.
    fn checkpoint_if_due(&mut self) {
        if !matches!(self.role, Role::Frozen { .. }) {
            self.history.checkpoint_if_due(&self.clients.sessions, &mut self.writes);
        }
    }

    /// Adds the checked epochs up to `seal` to the ledger. Their bodies are in `fetched`, or else
    /// with the member.
    ///
    /// Clients need not wait for the block to be synced. Every member synced the bodies to vote,
    /// or, for the last epochs of a closing, the master did before it signed.
    fn commit(
        &mut self,
        now: Time,
        filled: Vec<FilledEpoch>,
        seal: Seal,
        fetched: &Batches,
        network: &mut dyn Network,
    ) {
        let (committee, start) = (self.history.committee(), self.history.tip());
        if let Some(slot) = self.identity.slot(committee) {
            for (layout, epoch) in layouts(committee, start.length, &filled).zip(&filled) {
                let digest = epoch.digests[slot];
                let held =
                    self.role.sequencer().and_then(|it| it.epoch_map.batch(epoch.epoch, slot));
                let batch = fetched.get(&(epoch.epoch, digest.body)).or(held);
                if let Some(batch) = batch.filter(|batch| batch.digest() == digest) {
                    send(network, self.clients.acknowledge(committee.number, layout, slot, batch));
                }
            }
        }
        self.counters.note_commit(committee, &filled, seal.end().next.since(start.next));
        if let (Seal::Commit(commit), Some(member)) = (&seal, self.role.member_mut()) {
            member.finish(now, commit, &mut self.counters);
        }
        self.history.append(now, filled, seal, &mut self.writes);
        self.writes.settle_soon(now);
        self.readers.note_commit();
    }

    /// Algorithm 1, lines 27-30: moves on to the configuration whose base the ledger has reached.
    /// Own transactions above that base go back to the front of their queues.
    fn enter(&mut self, now: Time, next: Committee, network: &mut dyn Network) {
        if let Some(sequencer) = self.role.sequencer() {
            self.counters.transactions_requeued += self.clients.requeue(sequencer.own_batches());
        }
        tracing::info!("configuration {}: {}", next.number, next.reasons().join("; "));
        self.note_dismissal(now, &self.committee().clone(), &next);
        self.history.enter(next);
        self.take_role(now, network);
    }

    /// Begins to act in the configuration that the ledger has come to.
    fn take_role(&mut self, now: Time, network: &mut dyn Network) {
        if !self.is_recovering() {
            self.role = Role::new(now, self.identity.sequencer(self.history.end()), self.tuning);
        }
        for (from, message) in self.early.take() {
            let handled = self.handle_sequencing(now, from, message, network);
            handled.unwrap_or_else(|error| self.fail(now, Some(from), error));
        }
        self.deliver(now, network);
        self.greet_members(network);
        if let Admission::Closed(standing) = self.admission() {
            let clients = self.clients.sessions.clients();
            Message::Reply(Reply::NotAPlayer(standing)).send_all(network, clients);
        }
    }

    /// Takes the hard state up once the ledger has reached it, and asks for bodies that it lacks.
    fn recover(&mut self, now: Time, network: &mut dyn Network) {
        if !self.is_recovering() {
            return;
        }
        if let Err(reason) = self.try_resuming(now) {
            tracing::error!("cannot take part in this configuration: {reason}");
        }
        if let Role::Recovering(recovery) = &mut self.role {
            for query in recovery.ask(now, self.tuning.delta) {
                query.send_all(network, self.history.committee().member_peers());
            }
        } else {
            // The bodies are delivered anew, and so stored anew.
            self.deliver(now, network);
            self.greet_members(network);
        }
    }

    fn try_resuming(&mut self, now: Time) -> Result<(), LostState> {
        if let Role::Recovering(recovery) = &mut self.role
            && let Poll::Ready(sequencer) = recovery.resume(&self.identity, self.history.end())?
        {
            let batches = sequencer.iter().flat_map(Sequencer::own_batches);
            batches.for_each(|batch| self.clients.sessions.note_batched(batch.ids()));
            self.role = Role::new(now, sequencer, self.tuning);
        }
        Ok(())
    }

    fn note_dismissal(&mut self, now: Time, previous: &Committee, next: &Committee) {
        let reached = next.number.max(self.committee().number);
        // After a repair it passes again through configurations that it has outlived.
        if matches!(&self.role, Role::Recovering(it) if it.hard_state.configuration > reached) {
            return;
        }
        match self.identity.dismissal(previous, next) {
            // At once: it would ask to rejoin, and two directories would take the seat in turns.
            Some(Halt::DiskReplaced) => self.dismissal = Some((now, Halt::DiskReplaced)),
            Some(halt) => drop(self.dismissal.get_or_insert((now + LAST_ANSWERS, halt))),
            None if self.identity.is_listed(next) => self.dismissal = None,
            None => {}
        }
    }

    fn halt_if_dismissed(&mut self, now: Time) {
        let is_running = self.halt().is_none();
        if let Some((_, halt)) = self.dismissal.take_if(|(at, _)| is_running && *at <= now) {
            self.role = Role::Halted(halt);
        }
    }

    /// The member's part of a turn: it commits, proposes, and signs one header for all that is new.
    fn sequence(&mut self, now: Time, network: &mut dyn Network) {
        // Before any proposal is synced, since its commit publishes the sessions' ids.
        if let Some(owners) = self.clients.take_unsaved_owners() {
            self.writes.push(Request::Owners(owners));
        }
        let pattern = if self.mode() == Mode::Alert { Pattern::Alert } else { self.tuning.pattern };
        let Some(member) = self.role.member_mut() else { return };
        member.broadcast.pattern = pattern;
        member.followers = self.overseers.followers().collect();
        member.set_timekeepers(self.overseers.timekeepers().collect(), network);
        if let Some(commit) = member.sequencer.poll_commit() {
            let filled = member.sequencer.filled(commit.tip.next);
            self.commit(now, filled, Seal::Commit(commit), &Batches::new(), network);
            self.checkpoint_if_due();
        }
        let Some(member) = self.role.member_mut() else { return };
        let (writes, outboxes, counters) =
            (&mut self.writes, &mut self.outboxes, &mut self.counters);
        member.advance(&mut self.clients, &mut Turn { now, network, writes, outboxes, counters });
        member.demands.answer(&member.sequencer, self.history.commit(), network);
        if member.sequencer.has_news() && self.writes.can_sync() {
            let header = member.sequencer.sign_header();
            self.counters.headers_signed += 1;
            // The header waits there, and leaves from `handle_storage`.
            self.sync(now, Some(Held::Header(header)));
        }
    }

    fn sync(&mut self, now: Time, held: Option<Held>) {
        self.writes.sync(now, self.committee().number, &self.hard_state(), held);
    }

    /// Answers the latest probes, and tells the master at once when a complaint or a leave begins.
    ///
    /// Departure: Algorithm 1 complains of differing votes (line 17). Those hold the epoch up, as a
    /// missing message does, so one complaint serves for both.
    fn answer_probes(&mut self, now: Time, network: &mut dyn Network) {
        self.disk = self.writes.check_disk(now);
        // Only a sync shows that a disk is prompt again, and an idle ledger would bring none.
        let awaits_seat =
            || self.identity.standing(self.committee()).is_some_and(Standing::awaits_seat);
        if self.disk == DiskHealth::Slow && !self.writes.is_syncing() && awaits_seat() {
            self.writes.settle_soon(now);
        }
        let view = self.view(now);
        let told = Told {
            complaint: view.complains(),
            stall: view.is_stalled(),
            leave: view.wants_to_leave(),
        };
        if told.stall && !self.told.stall {
            view.log_stall();
        }
        let before = std::mem::replace(&mut self.told, told);
        let is_news = (told.complaint && !before.complaint)
            || (told.stall && !before.stall)
            || (told.leave && !before.leave);
        for (auditor, inquiry) in self.overseers.take_due(is_news) {
            self.view(now).answer(inquiry).for_each(|message| message.send(network, auditor));
            let committee = self.committee();
            if inquiry.configuration == committee.number {
                let rejoin =
                    self.identity.rejoin(committee).map(|it| Box::new(Finding::Rejoin(it)));
                send(
                    network,
                    rejoin.map(|it| committee.oversight(Oversight::Finding(it)).to(auditor)),
                );
                if let Some(member) = self.role.member_mut() {
                    member.remind_of_evidence(now, auditor, network);
                }
            }
        }
    }
}
