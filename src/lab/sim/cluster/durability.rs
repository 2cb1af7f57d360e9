//! Holds each correct node to what is on its disk, and to the reasons for which it may halt.

use super::process::Process;
use super::stats::Stats;
use super::view::View;
use crate::auditor::Auditor;
use crate::lab::ram_disk::RamDisk;
use crate::lab::sim::checker::durability::{ReplicaDisk, check_auditor};
use crate::lab::sim::checker::{CheckResult, Rule};
use crate::lab::sim::world::Host;
use crate::proof::LedgerCheck;
use crate::storage::scrub::Scrub;
use crate::types::store::Recovered;
use crate::types::wire::{Message, Reply};
use crate::types::{AuditorId, Block, Committee, Halt, Level, PlayerId, Point};

/// The node on `host` has just sent `message`.
pub fn check_sent(view: View, host: Host, message: &Message) -> CheckResult {
    let checked = match (correct_process(view, host), message) {
        // An order to raise the level lapses as soon as a node goes down, perhaps in the same turn.
        (Some(Process::Auditor(process)), Message::Reply(Reply::OrderTaken { .. }))
            if process.auditor.committee().level < Level::TWO =>
        {
            Ok(())
        }
        (Some(Process::Auditor(process)), _) => {
            let committee = match message {
                Message::Oversight(number, _) => view.history.committee(*number),
                _ => None,
            };
            let master = &committee.unwrap_or(process.auditor.committee()).master;
            let me = master.auditor_at(&view.world.peer(host).key()).unwrap_or(AuditorId::NONE);
            check_auditor(me, master.quorum(), process.saved.as_deref(), message)
        }
        (_, Message::Sequencing(number, _) | Message::Oversight(number, _)) => {
            listed_disk(view, host, *number)
                .map_or(Ok(()), |(me, committee, disk)| disk.check_sent(me, committee, message))
        }
        _ => Ok(()),
    };
    checked.or_else(|what| unsynced(view, host, what))
}

/// The replica on `host` has just committed `block`.
pub fn check_committed(view: View, host: Host, block: &Block) -> CheckResult {
    let Some((me, committee, disk)) = listed_disk(view, host, block.configuration) else {
        return Ok(());
    };
    disk.check_committed(me, committee, block).or_else(|what| unsynced(view, host, what))
}

/// Looks at a node after each of its steps.
pub fn check_node(view: View, host: Host) -> CheckResult {
    let halt = match correct_process(view, host) {
        Some(Process::Replica(process)) => {
            process.unsynced.iter().try_for_each(|what| unsynced(view, host, what))?;
            process.replica.halt()
        }
        Some(Process::Auditor(process)) => process.auditor.halt(),
        _ => return Ok(()),
    };
    Rule::NoFalseHalt.demands(halt.is_none_or(|halt| may_halt(view, host, halt)), || {
        format!("{} halted: {halt:?}", view.hosts.name(host))
    })
}

/// Starts a copy of the auditor on `host` from the state that it is saving. It must start.
pub fn restart_auditor_copy(view: View, host: Host) -> CheckResult {
    let Some(Process::Auditor(process)) = view.world.node(host) else { return Ok(()) };
    let state = process.saving.as_ref().map(|(.., state)| state).or(process.saved.as_ref());
    let (genesis, key) = (view.hosts.genesis().clone(), view.world.key(host).secret().clone());
    let (hard_state, accounts) = (state.cloned(), process.accounts.clone());
    let recovered = Recovered { hard_state, accounts, ..Recovered::default() };
    let copy = Auditor::new(genesis, key, view.setup.tuning, &recovered);
    copy.map(drop).or_else(|why| copy_failed(view, host, &format!("cannot start: {why}")))
}

/// Starts a copy of the replica on `host` from `disk`, as if it had crashed now. The copy must
/// take up all the hard state that was synced.
pub fn restart_replica_copy(view: View, host: Host, disk: RamDisk) -> CheckResult {
    let key = view.world.key(host).secret();
    let (copy, ..) = view.hosts.open_replica(view.setup, host, key, disk)?;
    let Some(Process::Replica(original)) = view.world.node(host) else { return Ok(()) };
    // What was signed under an earlier key waits until the ledger has reached the change of key.
    let lists_key = copy.committee().player_at(&key.public().link).is_some();
    if lists_key && copy.is_recovering() && !original.replica.is_recovering() {
        return copy_failed(view, host, "cannot take up its hard state");
    }
    let kept = original.durable.check_kept_by(&copy.hard_state());
    kept.or_else(|what| copy_failed(view, host, &format!("has forgotten {what}")))
}

/// Every correct replica that has pruned or jumped must verify, from its horizon to its tip.
pub fn check_ledgers(view: View, stats: &Stats) -> CheckResult {
    for host in view.hosts.all() {
        let Some(Process::Replica(process)) = correct_process(view, host) else { continue };
        let horizon = process.store.horizon();
        let is_plain = horizon == Point::default() && !stats.jumped.contains(&host);
        let Some(disk) = (!is_plain).then(|| view.hosts.back_up(host)).flatten() else { continue };
        let (name, mut check) = (view.hosts.name(host), LedgerCheck::new(view.hosts.genesis()));
        let scrubbed =
            Scrub::open(disk).and_then(|mut it| it.check_segments(&mut |item, _| check.take(item)));
        scrubbed.map_err(|why| Rule::ValidBlocks.broken(format_args!("{name}'s ledger: {why}")))?;
        let held = check.finish().positions;
        Rule::ValidBlocks.demands(held.start <= horizon.position, || {
            format!("{name} claims its ledger from {horizon:?}, and holds {held:?}")
        })?;
    }
    Ok(())
}

fn copy_failed(view: View, host: Host, why: &str) -> CheckResult {
    Err(Rule::Restart.broken(format_args!("a copy of {} {why}", view.hosts.name(host))))
}

/// Only the newest configuration's word on a player may halt it. An auditor may go only once the ledger
/// has committed without it.
fn may_halt(view: View, host: Host, halt: &Halt) -> bool {
    if *halt == Halt::Retired {
        let (committees, peer) = (view.history.committees(), view.world.peer(host));
        let last_with_it = committees.iter().rposition(|it| it.auditor_of(peer).is_some());
        let first_without = last_with_it.and_then(|index| committees.get(index + 1));
        return first_without.is_some_and(|it| view.history.tip().next > it.base.next);
    }
    let listed = view.hosts.player_on(host).and_then(|id| view.history.newest().player(id));
    listed.is_some_and(|listed| match halt {
        Halt::Gone(standing) => listed.standing == *standing,
        Halt::KeyReplaced => listed.key != view.world.key(host).secret().public(),
        Halt::DiskReplaced => Some(listed.incarnation) != view.hosts.incarnation(host),
        Halt::Fork(_) | Halt::RolledBack | Halt::Retired => false,
    })
}

/// The replica or auditor on `host`, if it runs and is not byzantine.
pub fn correct_process(view: View<'_>, host: Host) -> Option<&Process> {
    view.world.node(host).filter(|process| match process {
        Process::Replica(process) => view.setup.is_correct(process.id),
        Process::Auditor(process) => !view.setup.byzantine_auditors.contains_key(&process.id),
        _ => false,
    })
}

/// None unless a correct replica runs on the very disk that this configuration lists for it.
fn listed_disk(
    view: View<'_>,
    host: Host,
    number: u64,
) -> Option<(PlayerId, &Committee, &ReplicaDisk)> {
    let Process::Replica(process) = correct_process(view, host)? else { return None };
    let committee = view.history.committee(number)?;
    let is_listed = Some(committee.player(process.id)?.incarnation) == view.hosts.incarnation(host);
    is_listed.then_some((process.id, committee, &process.durable))
}

fn unsynced(view: View, host: Host, what: &str) -> CheckResult {
    let name = view.hosts.name(host);
    Err(Rule::SyncBeforeSend.broken(format_args!("{name} went on without {what} on its disk")))
}
