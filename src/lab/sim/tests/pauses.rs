//! The checker's rules about pauses can fail, also after faults that it had to excuse.

use super::*;
use crate::lab::misbehave::Misbehaviour;

/// Whether the checker objects when nothing commits for `span`, with no fault that it knows of.
fn notices_a_stall(cluster: &mut Cluster, span: Duration) -> bool {
    cluster.hold(0, &hosts(0..6), &hosts(0..6), |it| matches!(it, Message::Sequencing(..)));
    cluster.submit(0, 1, 8);
    cluster.run_for(span).is_err()
}

#[test]
fn the_checker_times_a_pause_that_begins_after_an_overload_has_ended() {
    story(Setup::new(5, 1), |cluster| {
        assert!(notices_a_stall(cluster, millis(2_000)), "the control");
        Ok(())
    });
    story(Setup::new(5, 1), |cluster| {
        cluster.surroundings.slowdowns += 1;
        cluster.run_for(millis(100))?;
        cluster.surroundings.end_slowdown(cluster.now());
        cluster.run_for(cluster.delta() * 10)?;
        assert!(notices_a_stall(cluster, cluster.delta() * 50));
        Ok(())
    });
}

#[test]
fn the_checker_allows_no_hold_up_for_a_player_that_was_expelled_long_ago() {
    let cheat = Deviation::Wrapped(Misbehaviour::OverQuota);
    story(with_byzantine(Setup::new(5, 1), 4, cheat), |cluster| {
        cluster.submit(4, 1, 8);
        cluster.keep_busy(cluster.delta() * 10)?;
        assert_eq!(cluster.standing(4), Standing::Expelled);
        assert!(notices_a_stall(cluster, cluster.delta() * 4));
        Ok(())
    });
}
