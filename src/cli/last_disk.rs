//! The warning before a data directory that can still be read is set aside.

use std::path::Path;
use std::time::Duration;

use super::output::note;
use super::survey::SurveyArgs;
use crate::config::{Cluster, Host, Role};

const ANSWER_TIMEOUT: Duration = Duration::from_millis(500);

/// A member's disk holds every commit, so it may be all that a recovery has to go by.
pub fn warn(cluster: &Cluster, host: &Host, path: &Path) {
    let (name, path) = (&host.name, path.display());
    if host.role != Role::Player {
        return;
    }
    let danger = match others_out(cluster, name) {
        Some((out, f)) if out.len() < f.into() => return,
        Some((out, f)) if !out.is_empty() => format!(
            "f = {f}, and these members are down or have lost their disks already: {}. One more, \
             and the master cannot list a new disk",
            out.join(", ")
        ),
        Some(_) => "f = 0, so the master cannot list a new disk".to_owned(),
        None => "no auditor says how many other disks are lost. With more than f, the master \
                 cannot list a new one"
            .to_owned(),
    };
    note(format_args!(
        "warning: {danger}. {path} may be the last directory that holds every commit. If it is \
         {name}'s own and current, put it back before you start {name}: `fl admin recover --from \
         {name}` needs it"
    ));
}

/// The other members that an auditor has no link to or waits for, and f.
fn others_out(cluster: &Cluster, own: &str) -> Option<(Vec<String>, u16)> {
    let (_, mut survey) = SurveyArgs::beside(cluster.path.clone(), ANSWER_TIMEOUT).open().ok()?;
    survey.refresh().ok()?;
    let committee = survey.lineage.latest();
    let auditors = survey.respondents.iter().filter(|it| committee.master.has(&it.host().name));
    let mut views = auditors.filter_map(|it| it.view.as_ref().ok());
    let view = views.find(|view| view.configuration == committee.number)?;
    let is_out = |id| {
        view.waiting_for.contains(&id)
            || view.players.iter().any(|it| it.player == id && !it.reachable)
    };
    let out = committee.seats().filter(|(id, member)| member.name != own && is_out(*id));
    Some((out.map(|(_, member)| member.name.clone()).collect(), committee.f))
}
