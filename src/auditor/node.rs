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
use super::standby::{Frozen, Standby};
use crate::protocol::sequencing::Committed;
use crate::protocol::sync_gate::SyncGate;
use crate::service::{Accounts, Refusals, Tuning};
use crate::types::store::{Recovered, Request, Response};
use crate::types::wire::{
    self, ANSWER_BUDGET_BYTES, Answer, DiskHealth, Echo, Gap, Hello, Locator,
    MAX_BLOCKS_PER_ANSWER, Message, Oversight, Overview, Query, RecoveryStep, Reply, Testimony,
    Witness, send,
};
use crate::types::{
    Block, Committee, Epoch, Error, Event, Finding, Halt, Invalid, LostState, Network,
    NewConfiguration, Node, Order, Peer, Seal, SecretKey, Signed, SignedConfiguration, Time,
    encode, require,
};

/// An auditor's hard state. Each sync replaces the whole of it.
#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct AuditorState {
    pub archive: Archive,
    pub reconfiguration: Option<SavedReconfiguration>,
    pub order: Option<Signed<Order>>,
    pub frozen: Frozen,
}

/// One auditor, across all configurations.
///
/// It keeps these true, whatever its peers send and whenever it crashes:
/// - No message leaves before the state that it was sent in is saved. Everything that the parts send
///   goes to `held`, and from there through the gate.
/// - It enters a configuration only if a quorum has signed it, and it follows from whatever evidence
///   comes with it.
/// - It signs only while the master lists its key, and the authority has not frozen it.
pub struct Auditor {
    identity: AuditorIdentity,
    state: ConfigurationState,
    archive: Archive,
    /// Taken, and not yet carried out. It outlives a closing that came too early for it.
    order: Option<Signed<Order>>,
    is_frozen: bool,
    /// Whether an earlier disk may have signed something in this configuration.
    may_have_forgotten: bool,
    standby: Standby,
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
        let AuditorState { archive, reconfiguration, order, frozen } =
            saved.map_err(|_| LostState("the auditor's state is malformed"))?.unwrap_or_default();
        let lists_key = |it: &Committee| it.master.auditor_at(&key.public().link).is_some();
        let (mut committee, mut standby) = (genesis, Standby::default());
        for signed in &archive.configurations {
            let next = signed.check(&committee);
            let next = next.map_err(|_| {
                LostState("a stored configuration is not signed, or not the pinned one")
            })?;
            standby.enter(lists_key(&committee), lists_key(&next));
            committee = next;
        }
        let identity = AuditorIdentity::new(&committee, key, tuning);
        let mut auditor = Auditor {
            state: ConfigurationState::new(committee, identity.clone(), accounts),
            attention: Attention::new(tuning.probe_period()),
            refusals: Refusals::default(),
            hinted_at: BTreeMap::new(),
            is_unsaved: false,
            held: HeldMessages::default(),
            gate: SyncGate::default(),
            halt: None,
            is_frozen: frozen.0,
            may_have_forgotten: false,
            standby,
            identity,
            archive,
            order,
        };
        reconfiguration
            .into_iter()
            .try_for_each(|saved| auditor.state.resume_reconfiguration(saved))?;
        Ok(auditor)
    }

    /// Says that its disk has replaced a lost one. It then vouches to no recovery that its
    /// configuration is the latest, until it has helped to make one.
    pub fn note_new_disk(&mut self) {
        self.may_have_forgotten = true;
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
            frozen: Frozen(self.is_frozen),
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

    fn is_acting(&self) -> bool {
        self.identity.is_listed() && !self.is_frozen
    }

    pub fn committee(&self) -> &Committee {
        &self.state.committee
    }

    /// Once this is set the auditor does nothing more, and its process must exit.
    pub fn halt(&self) -> Option<&Halt> {
        self.halt.as_ref()
    }

    pub fn overview(&self, network: &dyn Network) -> Overview {
        let overview = self.state.overview(network);
        if !self.is_frozen {
            return overview;
        }
        let needs = "the rest of a recovery that has begun: run `fl admin recover` again";
        Overview { frozen: true, needs: Some(needs.to_owned()), ..overview }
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
            (Message::Request(wire::Request::Recovery(step)), Peer::Client { key, .. }) => {
                if key == self.committee().authority.link {
                    self.take_recovery_step(now, step, network)?;
                }
                Message::Reply(Reply::Testimony(Box::new(self.testimony()))).send(network, from);
            }
            (Message::Oversight(theirs, Oversight::NewConfiguration(successor)), Peer::Node(_))
                if theirs == number =>
            {
                self.enter(now, successor, network)?;
            }
            (Message::Sequencing(theirs, _) | Message::Oversight(theirs, _), Peer::Node(_))
                if !self.is_acting() =>
            {
                self.handle_other_configuration(process_time, from, theirs, network);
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
                // It may be an auditor of another configuration.
                let is_auditor = self.committee().auditor_of(from).is_some();
                let is_node = matches!(from, Peer::Node(_));
                require(is_auditor || (is_node && theirs != number), "only auditors oversee")?;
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
            (Message::Oversight(_, message), Peer::Node(_)) => {
                self.state.handle(now, process_time, from, message)?;
            }
            (
                Message::Answer(Answer::Blocks { from: Locator::Last, blocks, .. }),
                Peer::Node(_),
            ) => {
                if let Some(block) = blocks.last() {
                    self.standby.note_last_block(process_time, block, &self.state.committee);
                }
            }
            (Message::Answer(Answer::Unavailable(Gap::Forgotten { .. })), Peer::Node(_)) => {
                Message::Query(Query::Configurations { from: number + 1 }).send(network, from);
            }
            (Message::Answer(Answer::Configurations { configurations, .. }), Peer::Node(_)) => {
                self.pass(now, &configurations)?;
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
            Message::Oversight(_, Oversight::NewConfiguration(successor))
            | Message::Request(wire::Request::Recovery(RecoveryStep::Enter(successor))) => {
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
            let closing = Locator::closing(configuration);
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

    fn take_recovery_step(
        &mut self,
        now: Time,
        step: RecoveryStep,
        network: &mut dyn Network,
    ) -> Result<(), Invalid> {
        let (hash, number) = (*self.committee().hash(), self.committee().number);
        match step {
            RecoveryStep::Freeze(closed) if closed == hash && !self.is_frozen => {
                tracing::warn!("the authority has frozen configuration {number}, to recover it");
                (self.is_frozen, self.is_unsaved) = (true, true);
            }
            RecoveryStep::Enter(successor) if successor.signed.configuration.parent == hash => {
                self.enter(now, successor, network)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether it has endorsed a successor of this configuration.
    fn is_bound(&self) -> bool {
        self.state.reconfiguration.as_ref().is_some_and(|it| it.agreement.is_bound())
    }

    fn testimony(&self) -> Testimony {
        let vouches = self.identity.is_listed() && !self.is_bound() && !self.may_have_forgotten;
        let (is_frozen, is_closing) = (self.is_frozen, self.state.reconfiguration.is_some());
        let witness = Witness::Auditor { is_frozen, is_closing, vouches };
        Testimony { configuration: *self.committee().hash(), commit: None, witness }
    }

    fn take_order(&mut self, now: Time, order: Signed<Order>) -> Result<(), String> {
        if self.is_frozen {
            return Err("a recovery has begun: run `fl admin recover` again".to_owned());
        } else if !self.identity.is_listed() {
            return Err("this auditor is not in the master".to_owned());
        }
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
        let prepared = self.move_on(now, &next).and_then(|it| it.into_block(successor.clone()));
        self.may_have_forgotten &= prepared.is_none();
        let (block, bodies) = prepared.unwrap_or_else(|| {
            (Block::bare(ended.number, Seal::Closed(successor.clone())), BTreeMap::new())
        });
        self.archive.add(block, bodies);
        let retired = ended.auditor_peers().filter(|it| next.auditor_of(*it).is_none());
        let retired = retired.filter(|it| it.key() != self.identity.key.public().link);
        let everyone = ended.player_peers().chain(self.identity.others(&next)).chain(retired);
        let is_its_duty = ended.master.auditor_at(&self.identity.key.public().link).is_some();
        let everyone = everyone.filter(|_| is_its_duty);
        ended.oversight(Oversight::NewConfiguration(successor)).send_all(network, everyone);
        Ok(())
    }

    /// Moves on by the signatures alone, since a replica that has jumped may hold no more than those.
    ///
    /// An auditor that has endorsed a successor does not, since it must go on serving its bodies. And
    /// the rest of a master may need it to finish a closing, until the successor has one of its own.
    fn pass(&mut self, now: Time, chain: &[SignedConfiguration]) -> Result<(), Invalid> {
        let number = self.committee().number;
        let mut later = chain.iter().skip_while(|it| it.configuration.number <= number).peekable();
        while let Some(signed) = later.next() {
            let next = signed.check(self.committee())?;
            let is_over = later.peek().is_some_and(|after| after.check(&next).is_ok());
            if self.is_bound() || (self.identity.is_listed() && !is_over) {
                break;
            }
            self.move_on(now, &next);
            self.archive.configurations.push(signed.clone());
        }
        Ok(())
    }

    /// Returns the closing that was under way.
    fn move_on(&mut self, now: Time, next: &Committee) -> Option<Reconfiguration> {
        let reconfiguration = self.state.enter(now, next.clone());
        self.take_place_in(next);
        self.is_unsaved = true;
        self.hinted_at.clear();
        self.file_order(now);
        for change in &next.changes {
            tracing::info!("configuration {}: {}", next.number, next.explain(change));
        }
        reconfiguration
    }

    fn take_place_in(&mut self, next: &Committee) {
        let (was_listed, tuning) = (self.identity.is_listed(), self.identity.tuning);
        self.identity = AuditorIdentity::new(next, self.identity.key.clone(), tuning);
        self.state.identity = self.identity.clone();
        self.standby.enter(was_listed, self.identity.is_listed());
        self.is_frozen = false;
        // What a newcomer passes as it catches up may be long ago, and must lengthen nobody's wait.
        if !was_listed && let Ok(accounts) = Accounts::new(tuning, None) {
            self.state.accounts = accounts;
        }
    }

    fn work(&mut self, process_time: Time, network: &mut dyn Network) {
        let now = self.attention.read(process_time);
        let has_probed = self.is_acting() && self.state.advance(now, network);
        if has_probed {
            self.file_order(now);
        }
        if self.is_acting() {
            self.state.advance_reconfiguration(now, process_time, network);
        } else {
            let period = self.identity.tuning.prompt_time() / 2;
            self.standby.advance(process_time, period, &self.state.committee, network);
            self.halt = self.standby.must_leave(process_time).then_some(Halt::Retired);
        }
        let decided = self
            .state
            .reconfiguration
            .as_ref()
            .and_then(|reconfiguration| reconfiguration.agreement.decided());
        match decided.map(|successor| self.enter(now, successor, network)) {
            Some(Ok(())) if self.is_acting() => drop(self.state.advance(now, network)),
            Some(Err(reason)) => tracing::error!("the auditors agreed on nonsense: {reason}"),
            _ => {}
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
                self.standby.note_link(peer, true);
                if self.is_acting() {
                    self.state.greet(self.attention.read(now), peer, &mut held.over(network));
                }
            }
            Event::Closed(peer) => {
                self.state.presence.note_level(peer, None);
                self.standby.note_link(peer, false);
            }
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
        let is_held = self.is_unsaved || self.is_saving();
        self.attention.is_held = is_held || !self.is_acting();
        if is_held {
            self.held = held;
        } else {
            held.release(network);
        }
    }

    fn deadline(&self) -> Option<Time> {
        if !self.is_acting() {
            return self.halt.is_none().then(|| self.standby.deadline());
        }
        let closing = self.state.reconfiguration.as_ref().map(Reconfiguration::deadline);
        let watching = self.attention.moment(self.state.deadline());
        closing.into_iter().chain(watching).min().filter(|_| self.halt.is_none())
    }
}
