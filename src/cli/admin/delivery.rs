//! Gets an order to the auditors, and learns its outcome from what they sign.

use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure};
use humantime::format_duration;

use crate::cli::output::note;
use crate::cli::survey::{Respondent, Survey};
use crate::config::{Cluster, Role};
use crate::proof::Lineage;
use crate::text::safe;
use crate::types::wire::{Message, Overview, Reply, Request};
use crate::types::{Committee, Master, Order, OrderKind, SecretKey, Signed};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// An auditor that restarts may forget an order, so it is offered again.
const OFFER_PERIOD: Duration = Duration::from_secs(5);

/// One order's way to the master, under one time limit. An auditor's word may end the wait with an
/// error, but only a signed configuration counts as success.
pub struct Delivery {
    auditors: Survey,
    start: Instant,
    timeout: Duration,
}

impl Delivery {
    pub fn new(cluster: &Cluster, authority: &SecretKey, timeout: Duration) -> Delivery {
        let (hosts, keys) = (cluster.with_role(Role::Auditor), std::slice::from_ref(authority));
        let auditors = Survey::new(cluster, hosts, keys, timeout.min(ANSWER_TIMEOUT));
        Delivery { auditors, start: Instant::now(), timeout }
    }

    pub fn lineage(&self) -> &Lineage {
        &self.auditors.lineage
    }

    /// The newest configuration, once enough auditors answer to make another.
    pub fn current(&mut self) -> anyhow::Result<Committee> {
        self.wait("the master", Delivery::reach_quorum)?;
        Ok(self.lineage().latest().clone())
    }

    /// Waits until `next` could take over. A master that cannot act could not be replaced by an order.
    pub fn await_successors(&mut self, next: &Master) -> anyhow::Result<()> {
        self.wait("the new auditors", |delivery| {
            let current = delivery.lineage().latest();
            let is_ready = |name: &str| {
                delivery.view(name).is_some_and(|view| view.configuration == current.number)
            };
            let (ready, missing): (Vec<_>, Vec<_>) =
                next.auditors.iter().map(|it| it.name.as_str()).partition(|name| is_ready(name));
            ensure!(
                ready.len() >= next.quorum() && missing.iter().all(|it| current.master.has(it)),
                "these are down, or have not caught up: {}. Hand cluster.toml to every \
                 participant, and start them",
                missing.join(", ")
            );
            Ok(())
        })
    }

    /// Waits until t+1 auditors of `next` say that the ledger has grown since it began.
    pub fn await_commit(&mut self, next: &Committee) -> anyhow::Result<()> {
        self.wait("a commit", |delivery| {
            let views = next.master.auditors.iter().filter_map(|it| delivery.view(&it.name));
            let seen = views.filter(|view| view.committed.next > next.base.next).count();
            ensure!(seen > next.master.t.into(), "the new committee has not committed yet");
            Ok(())
        })
    }

    fn view(&self, name: &str) -> Option<&Overview> {
        self.auditors.respondents.iter().find(|it| it.host().name == name)?.view.as_ref().ok()
    }

    /// Looks again and again until `check` passes, or else gives its last error.
    fn wait(
        &mut self,
        what: &str,
        check: impl Fn(&Delivery) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut noted = false;
        loop {
            let Err(error) = self.auditors.refresh().and_then(|()| check(self)) else {
                return Ok(());
            };
            if !self.pause() {
                return Err(error);
            }
            if !std::mem::replace(&mut noted, true) {
                note(format_args!("waiting up to {} for {what}", format_duration(self.timeout)));
            }
        }
    }

    /// The configuration that used the order's number.
    pub fn carry_out(&mut self, order: &Signed<Order>) -> anyhow::Result<Committee> {
        let number = order.value.number;
        let mut offered: Option<Instant> = None;
        let mut answers = Vec::new();
        loop {
            if offered.is_none_or(|offered| offered.elapsed() >= OFFER_PERIOD) {
                let master = self.lineage().latest().master.clone();
                answers = self.auditors.with_each(|auditor| {
                    let name = auditor.host().name.clone();
                    let answer =
                        if master.has(&name) { offer(auditor, order) } else { Answer::NotAsked };
                    (name, answer)
                });
                offered = Some(Instant::now());
            }
            let in_time = self.pause();
            let heard = self.auditors.refresh().is_ok();
            let lineage = &self.auditors.lineage;
            let mut made = lineage.configurations().map(|signed| &signed.configuration);
            if let Some(next) = made.find(|next| next.last_order >= number) {
                if next.recovery().is_some() {
                    bail!("a recovery has replaced the master, which voids order {number}");
                }
                return Ok(lineage.committee(next.number)?.clone());
            }
            // Only now, since an order that was just carried out is refused too. And t may lie.
            let (objectors, objection) = self.objection(order, &answers);
            if heard && objectors > lineage.latest().master.t.into() {
                bail!("the master refused order {number}: {objection}");
            }
            if !in_time {
                let hint = match objectors {
                    0 => "`fl status` shows what the ledger needs".to_owned(),
                    _ => format!("not every auditor took it ({objection})"),
                };
                bail!(
                    "order {number} was not carried out within {}, and still may be: {hint}. It is \
                     safe to run this command again",
                    format_duration(self.timeout)
                );
            }
        }
    }

    /// How many auditors will not take the order, and why.
    fn objection(&self, order: &Signed<Order>, answers: &[(String, Answer)]) -> (usize, String) {
        // Release 0.1 cannot decode this order, and so cannot refuse it either.
        let is_novel = matches!(order.value.command, OrderKind::RaiseLevel(_));
        let (mut refusals, mut deaf) = (Vec::new(), Vec::new());
        for (name, answer) in answers {
            match answer {
                Answer::Refused(reason) => refusals.push(reason),
                Answer::Ignored if is_novel && self.view(name).is_some() => {
                    deaf.push(name.as_str());
                }
                _ => {}
            }
        }
        let mut reasons: Vec<_> = refusals.first().map(|reason| safe(reason)).into_iter().collect();
        if !deaf.is_empty() {
            reasons.push(format!(
                "{} answered other questions but ignored this order, as release 0.1 does: run this \
                 release on every auditor and player first",
                deaf.join(", ")
            ));
        }
        (refusals.len() + deaf.len(), reasons.join("; "))
    }

    fn reach_quorum(&self) -> anyhow::Result<()> {
        let master = &self.lineage().latest().master;
        let all = self.auditors.respondents.iter().filter(|it| master.has(&it.host().name));
        let all: Vec<_> = all.collect();
        let silent: Vec<_> = all.iter().filter_map(|it| it.view.as_ref().err()).collect();
        let (answering, quorum) = (all.len() - silent.len(), master.quorum());
        if answering >= quorum {
            return Ok(());
        }
        let why =
            silent.first().map_or("cluster.toml lacks the others: get the current one", |it| it);
        Err(anyhow!("it takes {quorum} auditors, and {answering} answer. {why}"))
    }

    /// False once the time is up.
    fn pause(&self) -> bool {
        super::pause(self.start, self.timeout)
    }
}

/// What an auditor made of an order.
enum Answer {
    Taken,
    Refused(String),
    Ignored,
    /// It answered nothing else either, or is not in the master.
    NotAsked,
}

fn offer(auditor: &mut Respondent, order: &Signed<Order>) -> Answer {
    let ours = order.value.number;
    let question = Message::Request(Request::Order(Box::new(order.clone())));
    let (true, Ok(archive)) = (auditor.view.is_ok(), auditor.archive()) else {
        return Answer::NotAsked;
    };
    let answer = archive.connection.ask(&question, |message| match message {
        Message::Reply(Reply::OrderTaken { number }) if number == ours => Some(Answer::Taken),
        Message::Reply(Reply::OrderRefused { number, reason }) if number == ours => {
            Some(Answer::Refused(reason))
        }
        _ => None,
    });
    answer.unwrap_or(Answer::Ignored)
}
