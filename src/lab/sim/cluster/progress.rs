//! What a cluster must get done once its faults have healed.

use super::process::Process;
use super::stats::Stats;
use super::view::View;
use crate::client::appender;
use crate::lab::sim::checker::{CheckResult, Rule};
use crate::lab::sim::setup::{FIRST_DISK, player_key};
use crate::lab::sim::world::Host;
use crate::types::{FULL_PACE, PlayerId, Point, Position, Standing};

/// How a run ended that broke no rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settlement {
    /// Everything was committed and acknowledged, and every correct replica has it.
    Settled,
    /// A byzantine member holds the ledger up, and the committee has no room to remove it.
    Waiting,
}

/// The session of the client on `host` has ended. That may happen only if its replica has lost its
/// disk or key, is not on the ledger, or has had to jump over batches that its peers have pruned.
/// A name outlasts a lost disk unless they have, and only another run may fence it.
pub fn check_session_end(
    view: View,
    stats: &Stats,
    host: Host,
    ending: appender::Ending,
) -> CheckResult {
    let Some(replica) = view.hosts.replica_of(host) else { return Ok(()) };
    let runs = view.hosts.runs_of(replica);
    if ending == appender::Ending::Fenced && runs.len() > 1 {
        return Ok(());
    }
    let excused = view.hosts.player_on(replica).is_none_or(|player| {
        let listed = view.history.newest().player(player);
        !view.setup.is_correct(player)
            || player.0 >= view.setup.n
            || (!view.setup.retention.is_empty() && stats.jumped.contains(&replica))
            || (view.hosts.incarnation(replica) != Some(FIRST_DISK) && !runs.contains(&host))
            || listed.is_none_or(|listed| {
                listed.standing.is_gone() || listed.key != player_key(player).public()
            })
    });
    Rule::Progress.demands(excused, || format!("{} was told {ending:?}", view.hosts.name(host)))
}

/// The correct players that are neither expelled nor removed, with their hosts.
fn correct_players(view: View) -> impl Iterator<Item = (Host, PlayerId, Option<Standing>)> {
    let newest = view.history.newest();
    let correct = view.setup.players().filter(move |player| view.setup.is_correct(*player));
    let standings =
        correct.map(|id| (usize::from(id.0), id, newest.player(id).map(|it| it.standing)));
    standings.filter(|(_, _, standing)| !standing.is_some_and(Standing::is_gone))
}

/// Something that a correct player still waits for, if there is any such thing.
pub fn unfinished(view: View) -> Option<String> {
    for (host, id, standing) in correct_players(view) {
        for client in view.hosts.client_of(host).iter().chain(view.hosts.runs_of(host)) {
            if let Some(Process::Client(it)) = view.world.node(*client)
                && !it.is_done()
            {
                let (name, waiting) = (view.hosts.name(*client), it.outstanding());
                return Some(format!(
                    "{name} waits for p{id} ({standing:?}), with {waiting} transactions"
                ));
            }
        }
    }
    None
}

/// A correct player that lacks its seat, its disk's listing or some of its share, if there is one.
pub fn unrestored(view: View) -> Option<String> {
    correct_players(view).find_map(|(host, id, _)| match view.history.newest().player(id)? {
        it if it.standing.awaits_seat() => Some(format!("p{id} has no seat")),
        it if Some(it.incarnation) != view.hosts.incarnation(host) => {
            Some(format!("p{id} has not rejoined"))
        }
        it if it.pace < FULL_PACE => {
            Some(format!("p{id} has {}/{FULL_PACE} of its share", it.pace))
        }
        _ => None,
    })
}

/// A correct replica that has fewer than `length` transactions, or lacks history although nobody
/// prunes, if there is one.
pub fn laggard(view: View, stats: &Stats, length: Position) -> Option<String> {
    correct_players(view).find_map(|(host, id, _)| {
        let has = stats.lengths.get(&host).copied().unwrap_or_default();
        if let Some(Process::Replica(process)) = view.world.node(host)
            && view.setup.retention.is_empty()
            && process.store.horizon() > Point::default()
        {
            return Some(format!("p{id} has not fetched its history"));
        }
        (has < length).then(|| format!("p{id} has {has} of {length} transactions"))
    })
}

/// Whether a byzantine member must sit in the committee, since the correct ones are too few and will
/// not be more.
pub fn may_wait(view: View) -> bool {
    let newest = view.history.newest();
    let mut standings = correct_players(view).filter_map(|(_, _, standing)| standing);
    let correct = newest.members().iter().filter(|member| view.setup.is_correct(**member));
    correct.count() < newest.min_members() && !standings.any(Standing::awaits_seat)
}
