//! One short line for each message and storage request. Ranges of epochs leave out their ends.

use crate::types::wire::{
    Answer, Hello, Message, Oversight, Query, Reply, Report, Request, Sequencing,
};
use crate::types::{
    BatchDigest, Block, Epoch, Finding, Header, PlayerId, Record, Seal, Tip, Verdict, store,
};

pub fn message(message: &Message) -> String {
    match message {
        _ if Hello::within(message).is_some() => "Hello".to_owned(),
        Message::Sequencing(number, it) => format!("c{number} {}", sequencing(it)),
        Message::Oversight(number, it) => format!("c{number} {}", oversight(it)),
        Message::Query(Query::Bodies(bodies)) => format!("Query {} bodies", bodies.len()),
        Message::Query(query) => format!("Query {query:?}"),
        Message::Answer(it) => format!("Answer {}", answer(it)),
        Message::Request(Request::Append { first, body, .. }) => {
            format!("Append from #{first}, {} bytes", body.len())
        }
        Message::Request(Request::Resume { confirmed, .. }) => format!("Resume from #{confirmed}"),
        Message::Request(Request::Order(order)) => format!("{:?}", order.value),
        Message::Request(request) => format!("{request:?}"),
        Message::Reply(Reply::Committed(receipt)) => {
            let (run, epoch) = (receipt.run, receipt.layout.epoch);
            format!("Committed #{}..{} in e{epoch}", run.first, run.end())
        }
        Message::Reply(reply) => format!("{reply:?}"),
    }
}

pub fn request(request: &store::Request) -> String {
    match request {
        store::Request::Body { epoch, batch } => {
            format!("Body e{epoch} {}", digest(&batch.digest()))
        }
        store::Request::Block(it) => format!("Block {}", block(it)),
        store::Request::Tail(it) => format!("Tail {}", block(it)),
        store::Request::Checkpoint(_) => "Checkpoint".to_owned(),
        store::Request::Jump { checkpoint, .. } => format!("Jump {}", block(&checkpoint.proof)),
        store::Request::History { span, .. } => {
            format!("History e{} to e{}", span.from.epoch, span.to.epoch)
        }
        store::Request::Closings(blocks) => format!("{} closings", blocks.len()),
        store::Request::Owners(_) => "Owners".to_owned(),
        store::Request::Accounts(_) => "Accounts".to_owned(),
        store::Request::Sync { ticket, .. } => format!("Sync {ticket}"),
        store::Request::Level(level) => format!("Level {level}"),
        store::Request::Read { .. } => "Read".to_owned(),
    }
}

fn sequencing(message: &Sequencing) -> String {
    match message {
        Sequencing::Header(it) => format!("Header {}", header(it)),
        Sequencing::Body { epoch, player, header, body } => {
            let vouched = if header.is_some() { " with header" } else { "" };
            format!("Body p{player} e{epoch}, {} bytes{vouched}", body.len())
        }
        Sequencing::Certificate(certificate) => format!("Certificate {}", tip(&certificate.tip)),
        Sequencing::Want(want) => {
            let bodies = list(&want.bodies, |(epoch, player)| format!("p{player}:e{epoch}"));
            format!("Want e{} headers{} bodies{bodies}", want.unfinished, players(&want.headers))
        }
        Sequencing::Sending(epoch) => format!("Sending {epoch}"),
        Sequencing::Forward(senders) => format!("Forward {}", players(senders)),
    }
}

fn oversight(message: &Oversight) -> String {
    match message {
        Oversight::Report(it) => format!("Report {}", report(it)),
        Oversight::Demand(demand) => format!("Demand {:?} e{}", demand.owed, demand.epoch),
        Oversight::SpanDemand { demand, bodies } => {
            format!(
                "Demand {:?} ..=e{} bodies{}",
                demand.owed,
                demand.epoch,
                list(bodies, Epoch::to_string)
            )
        }
        Oversight::Probe(it) => {
            format!("Probe {:?}{}", it.mode, if it.timing { " timing" } else { "" })
        }
        Oversight::Echo(it) => {
            let leaves = if it.leave.is_some() { " leaves" } else { "" };
            format!(
                "Echo {} awaits{} disk {:?}{leaves}",
                report(&it.report),
                players(&it.awaited),
                it.disk
            )
        }
        Oversight::Opening(it) => format!("Opening p{} {}", it.value.voter, tip(&it.value.vote)),
        Oversight::Finding(it) => format!("Finding {}", finding(it)),
        Oversight::Record(it) => format!("Record {}", record(&it.value)),
        Oversight::Reconfig(it) => {
            format!("Reconfig {} signed by {}", list(&it.findings, finding), it.endorsements.len())
        }
        Oversight::Status { status, .. } => {
            let status = &status.value;
            let certified = status.certificate.as_ref().map_or("base".into(), |it| tip(&it.tip));
            format!("Status p{} certified {certified} +{} voted", status.player, status.voted.len())
        }
        Oversight::NewConfiguration(it) => {
            let (next, attempt) = (&it.signed.configuration, it.signed.attempt);
            format!("Successor c{} at {} attempt {attempt}", next.number, tip(&next.base))
        }
        Oversight::Agreement { body } => format!("Agreement {} bytes", body.len()),
        other => format!("{other:?}"),
    }
}

fn answer(answer: &Answer) -> String {
    match answer {
        Answer::Blocks { blocks, more, .. } => {
            format!("Blocks {} more={more}", list(blocks, block))
        }
        Answer::Body { epoch, body } => format!("Body e{epoch}, {} bytes", body.len()),
        Answer::Configurations { from, configurations, .. } => {
            format!("{} successions from c{from}", configurations.len())
        }
        Answer::Unavailable(gap) => format!("Unavailable {gap:?}"),
    }
}

fn header(header: &Header) -> String {
    let (claims, batches) = (header.claims(), list(&header.digests, digest));
    let (sender, vote, round3) = (claims.sender, tip(&claims.vote), claims.round3.next);
    format!("p{sender} e{}..{}{batches} vote {vote} round3 ..{round3}", header.first, header.end())
}

fn report(report: &Report) -> String {
    let Report { committed, proposed, voted, .. } = report;
    let flags = [
        (!report.listed, " unlisted"),
        (report.stalled, " stalled"),
        (report.detoured, " detoured"),
    ];
    let flags = flags.iter().filter(|(set, _)| *set).map(|(_, flag)| (*flag).to_owned());
    let slow = report.slow.iter().map(|it| format!(" slow:p{}", it.value.slow));
    let notes: String = flags.chain(slow).collect();
    format!("committed ..{} voted ..{voted} proposed ..{proposed}{notes}", committed.next)
}

fn finding(finding: &Finding) -> String {
    match finding {
        Finding::Evidence(evidence) => format!("{:?}(p{})", evidence.kind(), evidence.accused()),
        Finding::Records(records) => list(records, |it| record(&it.value)),
        Finding::Order(order) => format!("Order({})", order.value.number),
        Finding::Rejoin(rejoin) => format!("Rejoin(p{})", rejoin.value.player),
    }
}

fn record(Record { auditor, player, verdict }: &Record) -> String {
    match verdict {
        Verdict::Silent { epoch, owed } => {
            format!("a{auditor}:Silent(p{player},{owed:?},e{epoch})")
        }
        Verdict::Pace { pace, .. } => format!("a{auditor}:Pace(p{player},{pace})"),
        Verdict::Unseat { epoch, lapse } => {
            format!("a{auditor}:{:?}(p{player},e{epoch})", lapse.cause())
        }
        Verdict::CaughtUp => format!("a{auditor}:CaughtUp(p{player})"),
    }
}

fn block(block: &Block) -> String {
    let closes = if matches!(block.seal, Seal::Closed(_)) { " closed" } else { "" };
    format!("c{} e{}{}{closes}", block.configuration, block.start.next, tip(&block.end()))
}

fn tip(tip: &Tip) -> String {
    format!("..{}/{}", tip.next, hex::encode(&tip.hash.0[..2]))
}

fn digest(digest: &BatchDigest) -> String {
    if digest.is_empty() {
        return "-".to_owned();
    }
    format!("{}/{}", digest.count, hex::encode(&digest.body.0[..2]))
}

fn players(players: &[PlayerId]) -> String {
    list(players, |player| format!("p{player}"))
}

fn list<T>(items: &[T], show: impl Fn(&T) -> String) -> String {
    format!("[{}]", items.iter().map(show).collect::<Vec<_>>().join(" "))
}
