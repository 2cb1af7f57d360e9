//! What the auditors' probes have lately asked of a replica.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::types::wire::{Mode, Probe};
use crate::types::{Master, Peer, Time};

/// A probe holds for this many Δ, so that a dead master leaves no alert behind.
const PROBE_LIFE: u32 = 4;

/// One auditor's latest probe.
#[derive(Clone, Copy)]
pub struct Inquiry {
    /// The number of the configuration that the auditor is in.
    pub configuration: u64,
    pub mode: Mode,
    pub timing: bool,
    /// None from an auditor of release 0.1, which polls instead.
    pub probe: Option<Probe>,
}

/// A turn answers each auditor once, however many probes it has sent.
#[derive(Default)]
pub struct Overseers {
    /// With when each came, and whether it has been answered.
    inquiries: BTreeMap<Peer, (Inquiry, Time, bool)>,
}

impl Overseers {
    pub fn note(&mut self, now: Time, auditor: Peer, inquiry: Inquiry) {
        self.inquiries.insert(auditor, (inquiry, now, false));
    }

    pub fn forget(&mut self, auditor: Peer) {
        self.inquiries.remove(&auditor);
    }

    pub fn expire(&mut self, now: Time, delta: Duration) {
        self.inquiries.retain(|_, (_, at, _)| now < *at + PROBE_LIFE * delta);
    }

    /// The inquiries to answer now: all of them if there is `news`.
    pub fn take_due(&mut self, news: bool) -> Vec<(Peer, Inquiry)> {
        let due = self.inquiries.iter_mut().filter_map(|(auditor, (inquiry, _, is_answered))| {
            (!std::mem::replace(is_answered, true) || news).then_some((*auditor, *inquiry))
        });
        due.collect()
    }

    /// An alert takes t+1 auditors, so that byzantine ones cannot keep it on.
    pub fn mode(&self, master: &Master) -> Mode {
        let alerts = self.those(|it| it.mode == Mode::Alert).count();
        if alerts > master.t.into() { Mode::Alert } else { Mode::Normal }
    }

    /// The auditors that get each header.
    pub fn followers(&self) -> impl Iterator<Item = Peer> {
        self.those(|it| it.timing || (it.mode == Mode::Alert && it.probe.is_some()))
    }

    /// The auditors that get a copy of each batch too, in order to time it.
    pub fn timekeepers(&self) -> impl Iterator<Item = Peer> {
        self.those(|it| it.timing)
    }

    /// The auditors that understand a request to leave.
    pub fn probers(&self) -> impl Iterator<Item = Peer> {
        self.those(|it| it.probe.is_some())
    }

    fn those(&self, test: fn(&Inquiry) -> bool) -> impl Iterator<Item = Peer> {
        self.inquiries.iter().filter(move |(_, it)| test(&it.0)).map(|(auditor, _)| *auditor)
    }
}
