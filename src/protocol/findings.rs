//! When a finding justifies a reconfiguration, and what it changes: the set S of Algorithm 2.
//!
//! Departure: line 13 removes everyone who was detected. Here only evidence expels. Silence merely
//! suspends, and f stays as it is, since a silent player may be correct.

use std::collections::{BTreeMap, BTreeSet};

use crate::types::{
    Change, Committee, Configuration, FULL_PACE, Finding, Invalid, Lapse, Level, MAX_MEMBERS,
    PlayerId, Record, Signed, Standing, Topic, Verdict, encode, require,
};

/// Keeps a successor within one message, whatever its evidence.
pub const MAX_FINDINGS_BYTES: usize = 6 << 20;

impl Finding {
    /// Checks that this justifies a reconfiguration of `committee`.
    pub fn check(&self, committee: &Committee) -> Result<Topic, Invalid> {
        match self {
            Finding::Evidence(offence) => {
                offence.check(committee).map(|()| Topic::Evidence(offence.accused()))
            }
            Finding::Records(records) => {
                let topic = records.first().ok_or(Invalid("no records"))?.value.topic(committee);
                let mut auditors = BTreeSet::new();
                for record in records {
                    let record = record.check(committee)?;
                    require(record.topic(committee) == topic, "records differ in topic")?;
                    require(auditors.insert(record.auditor), "an auditor's record is repeated")?;
                }
                require(
                    auditors.len() > committee.master.t.into(),
                    "it takes t+1 auditors' records",
                )?;
                Ok(topic)
            }
            Finding::Order(order) => {
                order.check(committee).map(|next| Topic::Order(next.last_order))
            }
            Finding::Rejoin(rejoin) => {
                let player =
                    committee.player(rejoin.value.player).filter(|it| !it.standing.is_gone());
                let player = player.ok_or(Invalid("the player is not on the ledger"))?;
                let rejoin = rejoin.verify(committee, &player.key)?;
                require(rejoin.incarnation != player.incarnation, "the disk is listed already")?;
                Ok(Topic::Rejoin(rejoin.player))
            }
        }
    }
}

impl Signed<Record> {
    pub fn check(&self, committee: &Committee) -> Result<&Record, Invalid> {
        let record = self.verify(committee, committee.master.key(self.value.auditor)?)?;
        let player = committee.player(record.player).ok_or(Invalid("a record names no player"))?;
        let applies = match &record.verdict {
            Verdict::CaughtUp => player.standing.awaits_seat(),
            Verdict::Silent { .. } => player.standing.is_seated(),
            Verdict::Unseat { lapse, .. } => {
                require(committee.level >= Level::TWO, "suspension without blame takes level 2")?;
                if let Lapse::Left(request) = lapse {
                    request.verify(committee, &player.key)?;
                }
                player.standing.is_seated()
            }
            Verdict::Pace { pace, reports } => {
                require(reports.len() <= committee.n(), "a record has too many reports")?;
                let mut reporters = BTreeSet::new();
                for report in reports {
                    let report = report.check(committee)?;
                    require(report.slow == record.player, "a report names another player")?;
                    reporters.insert(report.reporter);
                }
                let reported = *pace > player.pace || reporters.len() > committee.f.into();
                require(
                    reported || committee.level >= Level::TWO,
                    "lowering a share takes f+1 reports",
                )?;
                player.standing.is_seated()
                    && *pace != player.pace
                    && (1..=FULL_PACE).contains(pace)
            }
        };
        require(applies, "a record does not fit the player's standing")?;
        Ok(record)
    }
}

/// The successor but for its base. A finding that would leave too few members changes no seat.
pub fn apply_findings(
    committee: &Committee,
    findings: &[Finding],
) -> Result<Configuration, Invalid> {
    require(!findings.is_empty(), "no finding justifies a reconfiguration")?;
    require(encode(&findings).len() <= MAX_FINDINGS_BYTES, "the findings are too large")?;
    let mut by_topic = BTreeMap::new();
    for finding in findings {
        let repeated = by_topic.insert(finding.check(committee)?, finding).is_some();
        require(!repeated, "a finding is repeated")?;
    }
    let mut next = unchanged_successor(committee);
    // Whatever room there is goes to expelling a cheat before suspending anyone. Topics sort in
    // the order of their variants, so this splits off the suspensions and the changes of share.
    let after_expulsions = by_topic.split_off(&Topic::Suspend(PlayerId(0)));
    by_topic.into_iter().for_each(|(topic, finding)| apply(&mut next, topic, finding));
    let convicted = next.roster().filter(|(_, player)| player.standing == Standing::Convicted);
    for player in convicted.map(|(id, _)| id).collect::<Vec<_>>() {
        unseat(&mut next, player, Standing::Expelled, Change::Expelled(player));
    }
    after_expulsions.into_iter().for_each(|(topic, finding)| apply(&mut next, topic, finding));
    Ok(next)
}

pub(super) fn unchanged_successor(committee: &Committee) -> Configuration {
    Configuration {
        number: committee.number.saturating_add(1),
        parent: *committee.hash(),
        changes: Vec::new(),
        ..Configuration::clone(committee)
    }
}

/// Takes a checked finding, so the players that it names are in the roster.
fn apply(next: &mut Configuration, topic: Topic, finding: &Finding) {
    let index = |player: PlayerId| usize::from(player.0);
    match (topic, finding) {
        (Topic::CaughtUp(player), _) if next.seated() < MAX_MEMBERS => {
            next.players[index(player)].standing = Standing::Member;
            next.changes.push(Change::Seated(player));
        }
        (Topic::Rejoin(player), Finding::Rejoin(rejoin)) => {
            next.players[index(player)].incarnation = rejoin.value.incarnation;
            next.changes.push(Change::Rejoined(player));
        }
        (Topic::Evidence(player), Finding::Evidence(offence)) => {
            next.players[index(player)].standing = Standing::Convicted;
            next.changes.push(Change::Convicted(player, offence.kind()));
        }
        (Topic::Order(_), Finding::Order(order)) => {
            // It was checked against the parent, and the findings before it may have made it
            // illegal. Its number then stays unused, and the auditors try it again if they can.
            if let Ok(ordered) = order.value.applied_to(next) {
                *next = ordered;
            }
        }
        (Topic::Suspend(player), Finding::Records(records)) => {
            if next.players[index(player)].standing == Standing::Member
                && let Some(change) = suspension(player, records)
            {
                unseat(next, player, Standing::Suspended, change);
            }
        }
        (Topic::Slower(player) | Topic::Faster(player), Finding::Records(records)) => {
            let paces = records.iter().filter_map(|record| match record.value.verdict {
                Verdict::Pace { pace, .. } => Some(pace),
                _ => None,
            });
            // The mildest record, so that a byzantine auditor cannot overshoot a correct one.
            let current = next.players[index(player)].pace;
            if let Some(pace) = paces.min_by_key(|pace| pace.abs_diff(current)) {
                next.players[index(player)].pace = pace;
                next.changes.push(Change::Paced { player, pace });
            }
        }
        _ => {}
    }
}

/// The mildest record counts, so that a byzantine auditor cannot add blame to a correct one's.
fn suspension(player: PlayerId, records: &[Signed<Record>]) -> Option<Change> {
    let causes = records.iter().filter_map(|record| match &record.value.verdict {
        Verdict::Unseat { lapse, .. } => Some(lapse.cause()),
        _ => None,
    });
    match (causes.min(), &records.first()?.value.verdict) {
        (Some(cause), _) => Some(Change::Unseated { player, cause }),
        (None, &Verdict::Silent { epoch, owed }) => Some(Change::Suspended { player, epoch, owed }),
        (None, _) => None,
    }
}

fn unseat(next: &mut Configuration, player: PlayerId, standing: Standing, change: Change) {
    if next.seated() > next.min_members() {
        next.players[usize::from(player.0)].standing = standing;
        next.changes.push(change);
    }
}
