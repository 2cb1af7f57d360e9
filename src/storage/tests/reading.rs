use super::*;
use crate::types::Seal;
use crate::types::wire::{ANSWER_BUDGET_BYTES, MAX_BLOCKS_PER_ANSWER};

fn in_memory(sample: &Sample) -> MemoryStore {
    let mut store = MemoryStore::default();
    sample.requests.iter().for_each(|request| drop(store.apply(request.clone()).unwrap()));
    store
}

/// Asks both stores, and checks that they agree.
fn asker(sample: &Sample) -> impl FnMut(Query) -> Vec<Answer> + use<> {
    let ((mut disk, _), mut memory) = (sample.stored(), in_memory(sample));
    move |query| {
        let found = answers(disk.apply(read(query.clone())));
        assert_eq!(found, answers(memory.apply(read(query))));
        found
    }
}

#[test]
fn every_locator_finds_what_a_plain_search_does() {
    let mut sample = Sample::small();
    sample.checkpoint().checkpoint().close(&[], 0).close(&[], 0).checkpoint();
    sample.commit(&[&[], &[(0, &["last"])]]).checkpoint();
    let tail = sample.draft(&[&[], &[]]);
    sample.requests.push(Request::Tail(tail.clone()));
    let (mut ask, all) = (asker(&sample), [&sample.blocks[..], &[tail]].concat());
    let mut check = |from, is_first: &dyn Fn(&Block) -> bool| {
        let mut blocks: Vec<_> = all.iter().skip_while(|block| !is_first(block)).cloned().collect();
        let more = blocks.len() > 1 && from == Locator::closing(blocks[0].configuration);
        blocks.truncate(if more { 1 } else { usize::MAX });
        let due = Answer::Blocks { from, blocks, more };
        assert_eq!(ask(Query::Blocks { from, wait: false }), [due], "{from:?}");
    };
    check(Locator::Last, &|block| Some(block) == all.last());
    for position in (0..12).chain([u64::MAX]).map(Position) {
        check(Locator::Position(position), &|block| block.end().length > position);
    }
    for configuration in 0..5 {
        for epoch in (0..13).chain([u64::MAX]).map(Epoch) {
            check(Locator::Epoch { configuration, epoch }, &|block| {
                let reaches = block.end().next > epoch || matches!(block.seal, Seal::Closed(_));
                block.configuration == configuration && reaches
            });
        }
    }
    for from in 0..6 {
        let configurations = sample.configurations().filter(|it| it.configuration.number >= from);
        let due = Answer::Configurations {
            from,
            configurations: configurations.cloned().collect(),
            more: false,
        };
        assert_eq!(ask(Query::Configurations { from }), [due]);
    }
}

#[test]
fn committed_and_pending_bodies_are_served_and_dropped_ones_are_not() {
    let sample = Sample::small();
    let found = asker(&sample)(Query::Bodies(sample.bodies.keys().copied().collect()));
    let due = sample.bodies.iter().map(|((epoch, _), batch)| {
        match batch.transactions().iter().next().unwrap() {
            b"never committed" | b"dropped at the closing" => Answer::Unavailable(Gap::Unknown),
            _ => Answer::Body { epoch: *epoch, body: batch.body().clone() },
        }
    });
    assert_eq!(found, due.collect::<Vec<_>>());
}

#[test]
fn answers_keep_to_their_budgets() {
    let (mut sample, large) = (Sample::new(), "x".repeat(64 << 10));
    (0..300).for_each(|_| _ = sample.commit(&[&[]]));
    let mut ask = asker(sample.propose(300, &large));
    let found = ask(Query::Blocks { from: FROM_THE_START, wait: false });
    let Answer::Blocks { blocks, more: true, .. } = &found[0] else { panic!("no more") };
    assert_eq!(blocks[..], sample.blocks[..MAX_BLOCKS_PER_ANSWER]);
    let (key, batch) = sample.bodies.first_key_value().unwrap();
    let found = ask(Query::Bodies(vec![*key; 5000]));
    assert_eq!(found.len(), ANSWER_BUDGET_BYTES / batch.body().len() + 1);
}

#[test]
fn memory_forgets_old_bodies_before_their_blocks_and_copies_none() {
    let (mut sample, large) = (Sample::new(), "x".repeat(64 << 10));
    (0..300).for_each(|_| _ = sample.commit(&[&[(0, &[&large, &large])]]));
    let mut store = in_memory(&sample);
    let mut body = |epoch| {
        let (key, batch) = sample.bodies.iter().nth(epoch).unwrap();
        match answers(store.apply(read(Query::Bodies(vec![*key])))).remove(0) {
            Answer::Body { body, .. } => Ok(body.as_ptr() == batch.body().as_ptr()),
            other => Err(other),
        }
    };
    assert_eq!(body(44), Err(Answer::Unavailable(Gap::Forgotten { kept_from: Position(90) })));
    assert_eq!(body(45), Ok(true));
    let found = answers(store.apply(read(Query::Blocks { from: FROM_THE_START, wait: false })));
    assert!(matches!(&found[0], Answer::Blocks { blocks, .. } if blocks[0] == sample.blocks[0]));
}

#[test]
fn memory_forgets_old_blocks_in_the_end() {
    let (mut store, mut block) = (MemoryStore::default(), Sample::new().draft(&[&[]]));
    let Seal::Commit(certificate) = &block.seal else { unreachable!() };
    let mut certificate = (**certificate).clone();
    for _ in 0..20_000 {
        block.seal = Seal::Commit(certificate.clone().into());
        store.apply(Request::Block(block.clone())).unwrap();
        (block.start, certificate.tip.next) = (certificate.tip, certificate.tip.next.next());
    }
    let found = answers(store.apply(read(Query::Blocks { from: FROM_THE_START, wait: false })));
    assert_eq!(found, [Answer::Unavailable(Gap::Forgotten { kept_from: Position(0) })]);
}
