//! Gets an order to the auditors, and learns its outcome from what they sign.

use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use humantime::format_duration;

use crate::cli::output::note;
use crate::cli::survey::{Respondent, Survey};
use crate::config::{Cluster, Role};
use crate::text::safe;
use crate::types::wire::{Message, Reply, Request};
use crate::types::{Committee, Order, OrderKind, SecretKey, Signed};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// An auditor that restarts may forget an order, so it is offered again.
const OFFER_PERIOD: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(200);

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

    /// The newest configuration, once enough auditors answer to make another.
    pub fn current(&mut self) -> anyhow::Result<Committee> {
        let mut noted = false;
        loop {
            let Err(error) = self.reach_quorum() else {
                return Ok(self.auditors.lineage.latest().clone());
            };
            if !self.pause() {
                return Err(error);
            }
            if !std::mem::replace(&mut noted, true) {
                note(format_args!(
                    "waiting up to {} for the master",
                    format_duration(self.timeout)
                ));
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
                answers = self.auditors.with_each(|auditor| offer(auditor, order));
                offered = Some(Instant::now());
            }
            let in_time = self.pause();
            let heard = self.auditors.refresh().is_ok();
            let lineage = &self.auditors.lineage;
            let mut made = lineage.configurations().map(|signed| &signed.configuration);
            if let Some(next) = made.find(|next| next.last_order >= number) {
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
    fn objection(&self, order: &Signed<Order>, answers: &[Answer]) -> (usize, String) {
        // Release 0.1 cannot decode this order, and so cannot refuse it either.
        let is_novel = matches!(order.value.command, OrderKind::RaiseLevel(_));
        let (mut refusals, mut deaf) = (Vec::new(), Vec::new());
        for (auditor, answer) in self.auditors.respondents.iter().zip(answers) {
            match answer {
                Answer::Refused(reason) => refusals.push(reason),
                Answer::Ignored if is_novel && auditor.view.is_ok() => {
                    deaf.push(auditor.host().name.as_str());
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

    fn reach_quorum(&mut self) -> anyhow::Result<()> {
        self.auditors.refresh()?;
        let all = &self.auditors.respondents;
        let silent: Vec<_> = all.iter().filter_map(|it| it.view.as_ref().err()).collect();
        let (answering, quorum) =
            (all.len() - silent.len(), self.auditors.lineage.latest().master.quorum());
        match silent.first() {
            Some(first) if answering < quorum => {
                Err(anyhow!("it takes {quorum} auditors, and {answering} answer. {first}"))
            }
            _ => Ok(()),
        }
    }

    /// False once the time is up.
    fn pause(&self) -> bool {
        let left = self.timeout.saturating_sub(self.start.elapsed());
        std::thread::sleep(left.min(PAUSE));
        !left.is_zero()
    }
}

/// What an auditor made of an order.
enum Answer {
    Taken,
    Refused(String),
    Ignored,
    /// It answered nothing else either.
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
