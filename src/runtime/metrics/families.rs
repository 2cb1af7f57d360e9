//! Every metric, with its name and meaning. `docs/monitoring.md` lists them too.
//!
//! The functions are tables with one metric a line, which rustfmt would break up.

use std::collections::BTreeMap;
use std::time::Instant;

use super::page::Page;
use super::totals::Totals;
use crate::replica::Counters;
use crate::runtime::socket::SocketStatistics;
use crate::runtime::stderr;
use crate::storage;
use crate::transport::{self, LinkStatistics};
use crate::types::Committee;
use crate::types::wire::{Mode, Overview, Progress};

/// One process at one moment.
pub struct Snapshot {
    pub taken: Instant,
    pub committee: Committee,
    pub overview: Overview,
    /// An auditor has none.
    pub counters: Option<Counters>,
    pub storage: storage::Statistics,
    pub socket: SocketStatistics,
    pub endpoint: transport::Statistics,
    pub links: BTreeMap<String, transport::LinkStatistics>,
}

pub fn render(snapshot: &Snapshot, totals: &mut Totals) -> String {
    let mut page = Page::new(totals, snapshot.taken);
    ledger(&mut page, &snapshot.committee, &snapshot.overview);
    shares(&mut page, &snapshot.committee);
    progress(&mut page, &snapshot.committee, &snapshot.overview);
    if let Some(counters) = &snapshot.counters {
        replica(&mut page, &snapshot.committee, counters);
    }
    links(&mut page, &snapshot.committee, &snapshot.links);
    endpoint(&mut page, &snapshot.endpoint);
    socket(&mut page, &snapshot.socket);
    storage(&mut page, &snapshot.storage);
    let dropped = stderr::dropped_lines();
    page.one("log_lines_dropped_total", "Lines that standard error did not take.", dropped);
    if let Some(bytes) = resident_bytes() {
        page.one("resident_memory_bytes", "Memory that the process has resident.", bytes);
    }
    page.text
}

#[rustfmt::skip]
fn ledger(page: &mut Page, committee: &Committee, it: &Overview) {
    page.one("configuration", "The number of the configuration in force.", it.configuration);
    page.one("format_level", "The format level of that configuration.", committee.level.0);
    page.one("alert_mode", "1 in alert mode, 0 in normal mode.", u8::from(it.mode == Mode::Alert));
    page.one("frozen", "1 while the configuration is being closed.", u8::from(it.frozen));
    page.one("needs_operator", "1 while the ledger cannot go on by itself.", u8::from(it.needs.is_some()));
    page.one("ledger_epochs", "Committed epochs in the ledger.", it.committed.next);
    page.one("ledger_transactions", "Committed transactions in the ledger.", it.committed.length);
}

#[rustfmt::skip]
fn shares(page: &mut Page, committee: &Committee) {
    let total: f64 = committee.quotas().map(|quota| f64::from(quota.transactions)).sum();
    let players = || committee.players.iter().map(|player| (player.name.as_str(), player));
    let seats = players().map(|(name, player)| (name, u8::from(player.standing.is_seated())));
    let gone = players().map(|(name, player)| (name, u8::from(player.standing.is_gone())));
    let shares = players().map(|(name, player)| {
        let quota = if player.standing.is_seated() { player.quota().transactions } else { 0 };
        (name, f64::from(quota) / total)
    });
    page.each("player_seated", "1 if the player is in the committee.", "player", seats);
    page.each("player_gone", "1 if the player was expelled or removed.", "player", gone);
    page.each("player_share_ratio", "The player's part of a full epoch.", "player", shares);
}

#[rustfmt::skip]
fn progress(page: &mut Page, committee: &Committee, overview: &Overview) {
    let newest = overview.players.iter().map(|it| it.proposed).max().unwrap_or_default();
    let mut each = |name, help, value: &dyn Fn(&Progress) -> u64| {
        let values = overview.players.iter().map(|it| (committee.name(it.player), value(it)));
        page.each(name, help, "player", values);
    };
    each("player_proposal_lag_epochs", "How far its batches trail the newest batch.", &|it| newest.since(it.proposed));
    each("player_vote_lag_epochs", "How far its votes trail the newest batch.", &|it| newest.since(it.voted));
    each("player_awaited", "1 if the ledger is waiting for it.", &|it| overview.waiting_for.contains(&it.player).into());
}

#[rustfmt::skip]
fn replica(page: &mut Page, committee: &Committee, it: &Counters) {
    let committed = committee.roster().map(|(id, player)| {
        (player.name.as_str(), it.transactions_committed.get(&id).copied().unwrap_or(0))
    });
    page.each("transactions_committed_total", "Transactions committed.", "player", committed);
    page.summary("commit_latency_seconds", "From proposal to commit of an own batch.", it.commit_latency, it.batches_committed);
    page.one("epochs_committed_total", "Epochs committed.", it.epochs_committed);
    page.one("batches_proposed_total", "Own batches with at least one transaction.", it.batches_proposed);
    page.one("batches_full_total", "Own batches that filled the quota.", it.batches_full);
    page.one("headers_signed_total", "Headers signed.", it.headers_signed);
    page.one("headers_verified_total", "Headers verified.", it.headers_verified);
    page.one("repairs_asked_total", "Requests for what an epoch lacked.", it.repairs_asked);
    page.one("repairs_served_total", "Such requests answered.", it.repairs_served);
    page.one("checkpoints_taken_total", "Times that it went on from a checkpoint.", it.jumps);
    page.one("blocks_fetched_total", "Blocks fetched to catch up.", it.blocks_fetched);
    page.one("transactions_requeued_total", "Own transactions queued again after a closing.", it.transactions_requeued);
    page.one("appends_pushed_back_total", "Appends refused because the queue was full.", it.appends_pushed_back);
    page.one("messages_refused_total", "Malformed, forged or unjustified messages.", it.messages_refused);
}

#[rustfmt::skip]
fn links(page: &mut Page, committee: &Committee, links: &BTreeMap<String, LinkStatistics>) {
    let peers = committee.member_peers().chain(committee.auditor_peers());
    let needed: Vec<_> = peers.map(|peer| committee.name_of(peer).to_string()).collect();
    let expected = links.keys().map(|peer| (peer.as_str(), u8::from(needed.contains(peer))));
    page.each("link_expected", "1 if the peer is a member or an auditor.", "peer", expected);
    let mut each = |name, help, value: fn(&LinkStatistics) -> f64| {
        page.each(name, help, "peer", links.iter().map(|(peer, link)| (peer.as_str(), value(link))));
    };
    each("link_up", "1 while the link is up.", |it| u8::from(it.path.connected).into());
    each("link_round_trip_seconds", "The smoothed round trip.", |it| it.path.smoothed_rtt.as_secs_f64());
    each("link_min_round_trip_seconds", "The round trip without queueing.", |it| it.path.min_rtt.as_secs_f64());
    each("link_sent_datagrams_total", "Datagrams sent.", |it| it.datagrams_sent as f64);
    each("link_sent_bytes_total", "Bytes sent.", |it| it.bytes_sent as f64);
    each("link_received_datagrams_total", "Datagrams received.", |it| it.datagrams_received as f64);
    each("link_received_bytes_total", "Bytes received.", |it| it.bytes_received as f64);
    each("link_lost_datagrams_total", "Sent datagrams that were never acknowledged.", |it| it.datagrams_lost as f64);
    each("link_repairs_total", "Datagrams that repeated something lost or overdue.", |it| it.repairs_sent as f64);
    each("link_copies_total", "Datagrams that repeated something in advance.", |it| it.copies_sent as f64);
    each("link_window_bytes", "Bytes that may be in flight.", |it| it.window as f64);
    each("link_unacknowledged_bytes", "Bulk bytes queued or in flight.", |it| it.path.unacknowledged as f64);
    each("link_mtu_bytes", "The largest IP packet in use.", |it| it.mtu.into());
}

#[rustfmt::skip]
fn endpoint(page: &mut Page, it: &transport::Statistics) {
    page.one("sent_datagrams_total", "Datagrams sent, to clients too.", it.datagrams_sent);
    page.one("sent_bytes_total", "Bytes sent, to clients too.", it.bytes_sent);
    page.one("received_datagrams_total", "Datagrams that arrived, good or not.", it.datagrams_received);
    page.one("received_bytes_total", "Bytes that arrived, good or not.", it.bytes_received);
    page.one("invalid_datagrams_total", "Random, truncated or wrongly keyed datagrams.", it.datagrams_invalid);
    page.one("replayed_datagrams_total", "Datagrams seen before.", it.datagrams_replayed);
    page.one("handshakes_refused_total", "Handshakes of strangers, or over a limit.", it.handshakes_refused);
    page.one("connections_opened_total", "Handshakes completed.", it.connections_opened);
    page.one("messages_dropped_total", "Messages for a link that was down or full.", it.messages_dropped);
    page.one("clients", "Clients connected.", it.clients);
}

#[rustfmt::skip]
fn socket(page: &mut Page, it: &SocketStatistics) {
    page.one("kernel_drops_total", "Arrivals that the kernel dropped.", it.kernel_drops);
    page.one("send_failures_total", "Sends that the kernel refused.", it.send_failures);
    page.one("send_stalls_total", "Sends that waited for room in the buffer.", it.send_stalls);
    page.one("receive_buffer_bytes", "The receive buffer, as the kernel counts it.", it.receive_buffer_bytes);
    page.one("segmentation_offload", "1 while UDP segmentation offload is on.", u8::from(it.segmentation_offload));
}

#[rustfmt::skip]
fn storage(page: &mut Page, it: &storage::Statistics) {
    let buckets = storage::Statistics::BOUNDS.into_iter().zip(it.within);
    page.histogram("fsync_seconds", "The time of a group commit.", buckets, it.sync_time, it.syncs);
    page.one("ledger_horizon", "The first position from which it holds the whole ledger.", it.horizon);
    page.one("written_bytes_total", "Bytes written to the data directory.", it.written_bytes);
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10)
}
