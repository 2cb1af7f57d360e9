//! An auditor's state machine across configurations, and what it saves.

use std::collections::BTreeMap;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::archive::Archive;
use super::attention::Attention;
use super::holding::HeldMessages;
use super::identity::AuditorIdentity;
use super::master::detection::ConfigurationState;
use super::master::reconfiguration::{Reconfiguration, SavedReconfiguration};
use crate::protocol::sequencing::Committed;
use crate::protocol::sync_gate::SyncGate;
use crate::service::{Accounts, Refusals, Tuning};
use crate::types::store::{Recovered, Request, Response};
use crate::types::wire::{
    self, ANSWER_BUDGET_BYTES, Answer, DiskHealth, Echo, Hello, Locator, MAX_BLOCKS_PER_ANSWER,
    Message, Oversight, Overview, Query, Reply, send,
};
use crate::types::{
    Block, Committee, Epoch, Error, Event, Finding, Halt, Invalid, LostState, Network,
    NewConfiguration, Node, Order, Peer, Seal, SecretKey, Signed, Time, encode, require,
};

/// An auditor's hard state. Each sync replaces the whole of it.
#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct AuditorState {
    pub archive: Archive,
    pub reconfiguration: Option<SavedReconfiguration>,
    pub order: Option<Signed<Order>>,
}

/// One auditor, across all configurations.
///
/// It keeps these true, whatever its peers send and whenever it crashes:
/// - No message leaves before the state that it was sent in is saved. Everything that the parts send
///   goes to `held`, and from there through the gate.
/// - It enters a configuration only if a quorum has signed it, and it follows from its evidence.
pub struct Auditor {
    identity: AuditorIdentity,
    state: ConfigurationState,
    archive: Archive,
    /// Taken, and not yet carried out. It outlives a closing that came too early for it.
    order: Option<Signed<Order>>,
    attention: Attention,
    refusals: Refusals,
    hinted_at: BTreeMap<Peer, Time>,
    is_unsaved: bool,
    /// What has been sent since the last sync was asked for.
    held: HeldMessages,
    gate: SyncGate<HeldMessages>,
    halt: Option<Halt>,
}

impl Auditor {
    /// Starts from what storage holds.
    pub fn new(
        genesis: Committee,
        key: SecretKey,
        tuning: Tuning,
        recovered: &Recovered,
    ) -> Result<Auditor, LostState> {
        let accounts = Accounts::new(tuning, recovered.accounts.as_deref())?;
        let saved = recovered.hard_state.as_deref().map(borsh::from_slice).transpose();
        let AuditorState { archive, reconfiguration, order } =
            saved.map_err(|_| LostState("the auditor's state is malformed"))?.unwrap_or_default();
        let id = genesis.master.auditor_at(&key.public().link);
        let identity =
            AuditorIdentity { id: id.ok_or(LostState("the key is no auditor's"))?, key, tuning };
        let committee = archive.configurations.iter().try_fold(genesis, |it, next| next.check(&it));
        let committee = committee.map_err(|_| LostState("a stored configuration is not signed"))?;
        let mut auditor = Auditor {
            state: ConfigurationState::new(committee, identity.clone(), accounts),
            attention: Attention::new(tuning.probe_period()),
            refusals: Refusals::default(),
            hinted_at: BTreeMap::new(),
            is_unsaved: false,
            held: HeldMessages::default(),
            gate: SyncGate::default(),
            halt: None,
            identity,
            archive,
            order,
        };
        reconfiguration
            .into_iter()
            .try_for_each(|saved| auditor.state.resume_reconfiguration(saved))?;
        Ok(auditor)
    }

    /// The next request for storage. Drain these after every `advance`.
    pub fn poll_storage(&mut self) -> Option<Request> {
        if self.is_saving() {
            return None;
        }
        if !self.is_unsaved {
            // Never ahead of a sync, which a closing may be waiting for.
            let is_quiet = !self.state.is_closing();
            return is_quiet.then(|| self.state.accounts.take_unsaved())?.map(Request::Accounts);
        }
        self.is_unsaved = false;
        let saved = AuditorState {
            archive: self.archive.clone(),
            reconfiguration: self.state.reconfiguration.as_ref().map(Reconfiguration::saved),
            order: self.order.clone(),
        };
        Some(self.gate.hold(std::mem::take(&mut self.held), encode(&saved)))
    }

    /// Takes storage's answer, and sends what waited for it. Call `advance` afterwards.
    pub fn handle_storage(&mut self, _now: Time, response: Response, network: &mut dyn Network) {
        if let Response::Synced { ticket } = response {
            self.gate.release(ticket).into_iter().for_each(|held| held.release(network));
        }
    }

    fn is_saving(&self) -> bool {
        self.gate.waiting().len() > 0
    }

    pub fn committee(&self) -> &Committee {
        &self.state.committee
    }

    /// Once this is set the auditor does nothing more, and its process must exit.
    pub fn halt(&self) -> Option<&Halt> {
        self.halt.as_ref()
    }

    pub fn overview(&self, network: &dyn Network) -> Overview {
        self.state.overview(network)
    }

    fn handle_message(
        &mut self,
        process_time: Time,
        from: Peer,
        message: Message,
        network: &mut dyn Network,
    ) -> Result<(), Error> {
        let (now, number) = (self.attention.read(process_time), self.committee().number);
        self.check_for_fork(&message)?;
        if let Some(Hello { level, wants_reply }) = Hello::within(&message) {
            self.state.presence.note_level(from, Some(level));
            send(network, wants_reply.then(|| Hello::own(false).to(from)));
            return Ok(());
        }
        match (message, from) {
            (Message::Query(_), _) if network.path(from).unsent > ANSWER_BUDGET_BYTES * 4 => {}
            (Message::Query(query), _) => {
                let closing = self.state.reconfiguration.as_ref().map(Reconfiguration::bodies);
                for answer in self.archive.answer(from, query, closing) {
                    Message::Answer(answer).send(network, from);
                }
            }
            (Message::Request(wire::Request::Overview), _) => {
                Message::Reply(Reply::Overview(Box::new(self.overview(network))))
                    .send(network, from);
            }
            (Message::Request(wire::Request::Order(order)), _) => {
                let number = order.value.number;
                let reply = match self.take_order(now, *order) {
                    Ok(()) => Reply::OrderTaken { number },
                    Err(reason) => {
                        tracing::warn!("refused order {number}: {reason}");
                        Reply::OrderRefused { number, reason }
                    }
                };
                Message::Reply(reply).send(network, from);
            }
            (Message::Oversight(theirs, Oversight::Echo(echo)), Peer::Node(_)) => {
                self.handle_echo(now, from, theirs, *echo, network)?;
            }
            (Message::Oversight(theirs, Oversight::Report(report)), Peer::Node(_)) => {
                // Release 0.1 does not say which poll it answers.
                let sent = now - network.path(from).smoothed_rtt;
                let (awaited, disk) = (Vec::new(), DiskHealth::Prompt);
                let echo = Echo { sent, report: *report, awaited, disk, leave: None };
                self.handle_echo(now, from, theirs, echo, network)?;
            }
            (Message::Oversight(theirs, Oversight::Probe(_)), _) => {
                require(self.committee().auditor_of(from).is_some(), "only auditors oversee")?;
                self.state.presence.note_auditor(now, from);
                self.handle_other_configuration(now, from, theirs, network);
            }
            (Message::Sequencing(theirs, _) | Message::Oversight(theirs, _), Peer::Node(_))
                if theirs != number =>
            {
                self.handle_other_configuration(now, from, theirs, network);
            }
            (Message::Sequencing(_, it), Peer::Node(_)) => {
                self.state.handle_sequencing(now, from, it)?
            }
            (Message::Oversight(_, Oversight::NewConfiguration(successor)), Peer::Node(_)) => {
                self.enter(now, successor, network)?;
            }
            (Message::Oversight(_, message), Peer::Node(_)) => {
                self.state.handle(now, process_time, from, message)?;
            }
            (Message::Answer(answer), Peer::Node(_)) => self.handle_answer(now, answer, network)?,
            _ => return Err(Invalid("a message is not for its sender to send").into()),
        }
        Ok(())
    }

    /// Fails if `message` holds a proof that contradicts this auditor's configuration or last commit.
    fn check_for_fork(&self, message: &Message) -> Result<(), Halt> {
        let ledger =
            Committed { committee: self.committee(), commit: self.state.detector.commit() };
        match message {
            Message::Oversight(_, Oversight::NewConfiguration(successor)) => {
                ledger.check_against(&Seal::Closed(successor.clone()))
            }
            Message::Answer(Answer::Blocks { blocks, .. }) => {
                let mut blocks = blocks.iter().take(MAX_BLOCKS_PER_ANSWER);
                blocks.try_for_each(|block| ledger.check_against(&block.seal))
            }
            _ => Ok(()),
        }
    }

    fn handle_echo(
        &mut self,
        now: Time,
        from: Peer,
        theirs: u64,
        echo: Echo,
        network: &mut dyn Network,
    ) -> Result<(), Invalid> {
        self.handle_other_configuration(now, from, theirs, network);
        match self.committee().player_of(from) {
            Some(player) => self.state.handle_echo(now, player, theirs, echo, network),
            // It may be a player of a later configuration.
            None => require(theirs != self.committee().number, "only players report"),
        }
    }

    /// Whichever of the two is behind catches up. A player does so by the probes.
    fn handle_other_configuration(
        &mut self,
        now: Time,
        from: Peer,
        theirs: u64,
        network: &mut dyn Network,
    ) {
        let configuration = self.committee().number;
        let is_player = self.committee().player_of(from).is_some();
        if theirs == configuration || (theirs < configuration && is_player) {
            return;
        }
        if self
            .hinted_at
            .get(&from)
            .is_some_and(|at| now.since(*at) < self.identity.tuning.probe_period())
        {
            return;
        }
        self.hinted_at.insert(from, now);
        if theirs > configuration {
            // The whole closing block, since players who are left behind may need it from here.
            let closing = Locator::Epoch { configuration, epoch: Epoch(u64::MAX) };
            Message::Query(Query::Blocks { from: closing, wait: false }).send(network, from);
        } else {
            self.committee().announcement(Epoch(0)).send(network, from);
        }
    }

    fn handle_answer(
        &mut self,
        now: Time,
        answer: Answer,
        network: &mut dyn Network,
    ) -> Result<(), Invalid> {
        match (answer, &mut self.state.reconfiguration) {
            (Answer::Body { epoch, body }, Some(reconfiguration)) => {
                reconfiguration.add_body(epoch, body)
            }
            (Answer::Blocks { blocks, .. }, _) => {
                blocks.into_iter().try_for_each(|block| match block.seal {
                    Seal::Closed(successor) if block.configuration == self.committee().number => {
                        self.enter(now, successor, network)
                    }
                    _ => Ok(()),
                })
            }
            _ => Ok(()),
        }
    }

    fn take_order(&mut self, now: Time, order: Signed<Order>) -> Result<(), String> {
        order.check(self.committee()).map_err(|reason| reason.to_string())?;
        if self.order.as_ref().is_some_and(|taken| *taken != order) {
            return Err("another order with this number is being carried out".to_owned());
        }
        let unready = self.state.unready_for(&order.value.command);
        if !unready.is_empty() {
            let names: Vec<_> = unready.iter().map(|it| self.committee().name_of(*it)).collect();
            return Err(format!("these are down, or run an earlier release: {}", names.join(", ")));
        }
        self.is_unsaved |= self.order.replace(order).is_none();
        self.file_order(now);
        Ok(())
    }

    /// Forgets the order once it has been carried out, or no longer can be.
    fn file_order(&mut self, now: Time) {
        self.order.take_if(|order| {
            !self.state.unready_for(&order.value.command).is_empty()
                || self.state.file(now, Finding::Order(order.clone())).is_err()
        });
    }

    /// Moves on to `successor`, and sends it to everyone (Algorithm 2, lines 15 and 17).
    fn enter(
        &mut self,
        now: Time,
        successor: Arc<NewConfiguration>,
        network: &mut dyn Network,
    ) -> Result<(), Invalid> {
        let next = successor.check(self.committee())?;
        let ended = self.committee().clone();
        let (configuration, reconfiguration) = (ended.number, self.state.enter(now, next.clone()));
        let prepared = reconfiguration.and_then(|it| it.into_block(successor.clone()));
        let (block, bodies) = prepared.unwrap_or_else(|| {
            (Block::bare(configuration, Seal::Closed(successor.clone())), BTreeMap::new())
        });
        self.archive.add(block, bodies);
        self.is_unsaved = true;
        self.hinted_at.clear();
        self.file_order(now);
        for change in &next.changes {
            tracing::info!("configuration {}: {}", next.number, next.explain(change));
        }
        let everyone = ended.player_peers().chain(self.identity.others(&next));
        ended.oversight(Oversight::NewConfiguration(successor)).send_all(network, everyone);
        Ok(())
    }

    fn work(&mut self, process_time: Time, network: &mut dyn Network) {
        let now = self.attention.read(process_time);
        let has_probed = self.state.advance(now, network);
        if has_probed {
            self.file_order(now);
        }
        self.state.advance_reconfiguration(now, process_time, network);
        let decided = self
            .state
            .reconfiguration
            .as_ref()
            .and_then(|reconfiguration| reconfiguration.agreement.decided());
        match decided.map(|successor| self.enter(now, successor, network)) {
            Some(Ok(())) => drop(self.state.advance(now, network)),
            Some(Err(reason)) => tracing::error!("the auditors agreed on nonsense: {reason}"),
            None => {}
        }
        self.is_unsaved |=
            self.state.reconfiguration.as_mut().is_some_and(Reconfiguration::take_changed);
        // A commit in this configuration shows that every member has the last closing's bodies.
        if !self.archive.holds_bodies() {
            return;
        }
        if self.state.detector.commit().is_some() {
            self.archive.drop_bodies();
            self.is_unsaved = true;
        } else if has_probed && self.state.unfinished() > self.committee().base.next {
            let request = self.committee().commit_request(self.committee().base.next);
            request.send_all(network, self.committee().member_peers());
        }
    }
}

impl Node for Auditor {
    fn handle_event(&mut self, now: Time, event: Event, network: &mut dyn Network) {
        let mut held = std::mem::take(&mut self.held);
        match event {
            _ if self.halt.is_some() => {}
            Event::Connected(peer) => {
                self.state.presence.note_level(peer, None);
                self.state.greet(self.attention.read(now), peer, &mut held.over(network));
            }
            Event::Closed(peer) => self.state.presence.note_level(peer, None),
            Event::Message(from, _) if self.refusals.is_ignored(now, from) => {}
            Event::Message(from, bytes) => {
                let handled = Message::decode(bytes).map_err(Error::from).and_then(|message| {
                    self.handle_message(now, from, message, &mut held.over(network))
                });
                match handled {
                    Ok(()) => {}
                    Err(Error::Halted(halt)) => self.halt = Some(halt),
                    Err(Error::Refused(reason)) => {
                        self.refusals.note(now, from);
                        let sender = self.committee().name_of(from);
                        tracing::warn!("refused a message from {sender}: {reason}");
                    }
                }
            }
        }
        self.held = held;
    }

    fn advance(&mut self, now: Time, network: &mut dyn Network) {
        if self.halt.is_some() {
            return;
        }
        let mut held = std::mem::take(&mut self.held);
        self.work(now, &mut held.over(network));
        self.attention.is_held = self.is_unsaved || self.is_saving();
        if self.attention.is_held {
            self.held = held;
        } else {
            held.release(network);
        }
    }

    fn deadline(&self) -> Option<Time> {
        let closing = self.state.reconfiguration.as_ref().map(Reconfiguration::deadline);
        let watching = self.attention.moment(self.state.deadline());
        closing.into_iter().chain(watching).min().filter(|_| self.halt.is_none())
    }
}
