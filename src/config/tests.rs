use std::fs;
use std::sync::LazyLock;
use std::time::Duration;

use proptest::prelude::*;

use super::source::Source;
use super::*;
use crate::lab::fixture::authority_key;
use crate::protocol::da2a::Pattern;
use crate::transport::Emulation;
use crate::types::{Level, PublicKey, Quota};

/// Five players with shares 2,1,1,1,1, one auditor and one observer.
static SAMPLE: LazyLock<String> = LazyLock::new(|| {
    let terms = Terms { shares: vec![2, 1, 1, 1, 1], ..Terms::default() };
    let (_dir, cluster) = made(&InitOptions { observers: 1, terms, ..InitOptions::default() });
    fs::read_to_string(cluster.path).unwrap()
});

fn made(options: &InitOptions) -> (tempfile::TempDir, Cluster) {
    let dir = tempfile::tempdir().unwrap();
    let cluster = init(dir.path(), options).unwrap();
    (dir, cluster)
}

fn parse(text: String) -> Result<Cluster, Error> {
    Cluster::parse(&Source { path: "cluster.toml".into(), text }, None)
}

/// The index of the first line that sets `key` below the line `after`.
fn index_of(after: &str, key: &str) -> usize {
    let lines = SAMPLE.lines().enumerate().skip_while(|(_, line)| *line != after);
    lines.filter(|(_, line)| line.starts_with(&format!("{key} = "))).map(|it| it.0).next().unwrap()
}

fn line_of(after: &str, key: &str) -> &'static str {
    SAMPLE.lines().nth(index_of(after, key)).unwrap()
}

fn with_line(after: &str, key: &str, new: &str) -> String {
    let mut lines: Vec<_> = SAMPLE.lines().collect();
    lines[index_of(after, key)] = new;
    lines.join("\n")
}

/// Checks that replacing a line is refused with that line's number and with `words`.
#[track_caller]
fn refused(after: &str, key: &str, new: &str, words: &str) {
    let message = parse(with_line(after, key, new)).unwrap_err().to_string();
    let line = format!("cluster.toml: line {}: ", index_of(after, key) + 1);
    assert!(message.starts_with(&line) && message.contains(words), "{line}{words} / {message}");
}

const P0: &str = r#"name = "p0""#;
const P1: &str = r#"name = "p1""#;
const A0: &str = r#"name = "a0""#;

#[test]
fn an_edit_to_any_signed_field_is_refused_by_name() {
    let key = format!("\"{}\"", authority_key().public());
    let edits = [
        ("[ledger]", "id", format!("\"{}\"", "ab".repeat(16))),
        ("[ledger]", "founders", r#"["p1", "p0", "p2", "p3", "p4"]"#.into()),
        ("[ledger]", "f", "2".into()),
        ("[ledger]", "window", "8".into()),
        ("[ledger]", "commit", "\"three-round\"".into()),
        ("[ledger]", "t", "1".into()),
        ("[ledger]", "trust_delta", "true".into()),
        ("[ledger]", "authority", key.clone()),
        ("[ledger]", "level", "1".into()),
        (P1, "key", key.clone()),
        (P1, "incarnation", "\"0000000000000001\"".into()),
        (P1, "quota", "{ transactions = 2048, bytes = \"1MiB\" }".into()),
        (A0, "key", key),
    ];
    for (table, field, value) in edits {
        refused(table, field, &format!("{field} = {value}"), &format!("`{field}` of"));
    }
    refused("[ledger]", "f", "f = 3", "f = 3 is impossible with 5 players");
}

#[test]
fn checksums_cannot_stand_in_for_the_signature() {
    let mut first = (*parse(SAMPLE.clone()).unwrap().genesis).clone();
    first.f = 2;
    let forged = format!("checksums = \"{}\"", genesis::checksums(&genesis::ledger_fields(&first)));
    let text = with_line("[ledger]", "checksums", &forged).replace("\nf = 1\n", "\nf = 2\n");
    assert!(parse(text).unwrap_err().to_string().contains("`signature` does not match"));
}

#[test]
fn addresses_clients_and_tuning_change_without_a_new_ledger() {
    let client = authority_key().public();
    let text = with_line(P1, "address", "address = \"Bank.example:9\"\nlisten = \"[::]:7\"")
        .replacen("clients = [", &format!("clients = [\"{client}\","), 1)
        .replace("\"direct\"", "\"relay:2\"");
    let (before, after) = (parse(SAMPLE.clone()).unwrap(), parse(text).unwrap());
    assert_eq!(before.genesis.hash(), after.genesis.hash());
    assert_eq!(after.hosts[1].address.to_string(), "bank.example:9");
    assert_eq!(after.bind_address(&after.hosts[1]).unwrap().to_string(), "[::]:7");
    assert_eq!(after.tuning.pattern, Pattern::Relays(2));
    let allows = |host: &Host| after.allowed_clients(host).contains(&client.link);
    let allowing: Vec<_> = after.hosts.iter().filter(|it| allows(it)).map(|it| &it.name).collect();
    assert_eq!(allowing, ["p0", "a0"]);
}

#[test]
fn a_mistake_is_named_with_its_line_and_its_cure() {
    refused(P1, "address", "adress = \"h:1\"", "unknown key `adress`: did you mean `address`?");
    refused("[tuning]", "mtu", "MTU = 1280", "did you mean `mtu`?");
    refused("[tuning]", "mtu", "colour = 1", "the keys here are delta, pattern");
    refused("[tuning]", "mtu", "[emulater]", "did you mean `emulator`?");
    refused("[tuning]", "mtu", "mtu = 100", "mtu must be from 576");
    refused("[tuning]", "mtu", "mtu = \"1280\"", "a whole number up to 65535, without quotes");
    refused("[tuning]", "delta", "delta = 2", "with a unit");
    refused("[tuning]", "delta", "delta = \"0s\"", "delta must be from");
    refused("[tuning]", "delta", "delta = “2s”", "plain quotes");
    refused("[tuning]", "delta", "delta = 2s", "delta: ");
    refused(P1, "address", "address = \"127.0.0.1\"", "not an address with a port");
    refused(P1, "address", "address = \"0.0.0.0:1\"", "put a wildcard in `listen`");
    refused(P1, "key", "key = \"abc\"", "128 hexadecimal digits");
    refused(P1, "name", "name = \"../p1\"", "a name is 1 to 32 letters");
}

#[test]
fn a_duplicate_name_key_or_address_names_both_holders() {
    refused(P1, "name", "name = \"P0\"", "the name of player P0 is already the name of player p0");
    refused(P1, "key", line_of(P0, "key"), "the key of player p1 is already the key of player p0");
    refused(A0, "address", line_of(P0, "address"), "auditor a0, 127.0.0.1:7100, is already");
}

#[test]
fn a_newer_version_is_named_before_its_unknown_keys() {
    let text = SAMPLE.replace("version = 2", "version = 3\nnovelty = 1");
    assert!(parse(text).unwrap_err().to_string().contains("format version 3"));
    refused("[ledger]", "level", "level = 3", "format level 3 needs a later release");
    refused("[ledger]", "level", "level = 0", "not a format level");
}

#[test]
fn a_ledger_of_level_1_is_written_and_edited_with_only_what_release_0_1_reads() {
    let terms = Terms { level: Level::ONE, ..Terms::default() };
    let (dir, cluster) = made(&InitOptions { players: 2, terms, ..InitOptions::default() });
    Edit::change_key(&cluster, "p0", authority_key().public()).unwrap().save().unwrap();
    assert_eq!(Cluster::load(dir.path()).unwrap().genesis.level, Level::ONE);
    let text = fs::read_to_string(cluster.path).unwrap();
    assert!(text.contains("\nversion = 1\n"));
    for key in ["level", "patience", "max_round_trip", "least_rate"] {
        assert!(!text.contains(key), "{key}");
    }
    assert_eq!(parse(SAMPLE.clone()).unwrap().genesis.level, Level::LATEST);
    let raised = text.replace("[ledger]", "[ledger]\nlevel = 2");
    for edited in [raised, with_line("[ledger]", "level", "")] {
        assert!(parse(edited).unwrap_err().to_string().contains("`level` of [ledger] was changed"));
    }
}

#[test]
fn patience_is_a_duration_of_any_length_beside_delta_or_off() {
    let patience = |text: &str, value| {
        with_local(text, &format!("tuning.patience = '{value}'")).unwrap().tuning.patience
    };
    assert_eq!(patience(&SAMPLE, "off"), None);
    let off = with_line("[tuning]", "mtu", "patience = 'Off'");
    assert_eq!(patience(&off, "1min"), Some(Duration::from_secs(60)));
    assert_eq!(with_local(&off, "tuning.mtu = 1400").unwrap().tuning.patience, None);
    refused("[tuning]", "mtu", "patience = '0s'", "patience must be from 10ms to 1h, or \"off\"");
    refused("[tuning]", "mtu", "patience = false", "or write \"off\"");
    refused("[tuning]", "mtu", "max_round_trip = '2min'", "max_round_trip must be at most");
    refused("[tuning]", "mtu", "least_rate = '1kbit'", "least_rate must be from");
    refused("[tuning]", "mtu", "least_rate = '1MB'", "write it as 100mbit");
}

#[test]
fn every_knob_survives_being_written() {
    let mut knobs = Knobs::default();
    knobs.tuning.delta = Duration::from_millis(1500);
    knobs.tuning.patience = None;
    knobs.tuning.max_round_trip = Duration::ZERO;
    knobs.tuning.least_rate = 64_001;
    knobs.tuning.pattern = Pattern::Alert;
    knobs.tuning.epoch_period = Some(Duration::from_micros(2500));
    knobs.tuning.repair_round_trips += 1;
    knobs.link.mtu = 1280;
    knobs.link.max_copies = 1;
    knobs.link.copy_spacing *= 2;
    knobs.link.reorder_window *= 3;
    let delay = Duration::from_millis(20);
    knobs.emulation = Emulation { delay, loss: 0.01, burst: 2.5, ..Emulation::default() };
    let slow = Emulation { rate: Some(1_500_000), ..knobs.emulation };
    knobs.own_emulation.push(("p1".into(), slow));
    let (dir, _) = made(&InitOptions { players: 2, knobs: knobs.clone(), ..Default::default() });
    let cluster = Cluster::load(dir.path()).unwrap();
    assert_eq!(format!("{:?}", cluster.tuning), format!("{:?}", knobs.tuning));
    assert_eq!(cluster.link, knobs.link);
    assert_eq!([cluster.hosts[0].emulation, cluster.hosts[1].emulation], [knobs.emulation, slow]);
}

#[test]
fn the_default_f_leaves_2f_plus_3_players_but_is_1_from_three_on() {
    let defaults = [1, 2, 3, 4, 5, 6, 7, 10, 64].map(|players| Terms::default().f(players));
    assert_eq!(defaults, [0, 0, 1, 1, 1, 1, 2, 3, 30]);
}

#[test]
fn an_auditor_threshold_must_be_safe_and_within_reach() {
    let check = |m, t, trust_delta| {
        let terms = Terms { t: Some(t), trust_delta, ..Terms::default() };
        terms.check(5, m).map_err(|error| error.to_string())
    };
    assert_eq!(check(4, 1, false), Ok(()));
    assert_eq!(check(3, 1, true), Ok(()));
    assert!(check(3, 1, false).unwrap_err().contains("cannot be met"));
    assert!(check(2, 1, true).unwrap_err().contains("cannot be safe"));
}

#[test]
fn quotas_are_in_exact_proportion_to_shares() {
    let counts = |shares: &[u32]| {
        let quotas = quotas(shares, DEFAULT_QUOTA).ok()?;
        assert!(quotas.iter().copied().all(Quota::is_legal));
        Some(quotas.iter().map(|quota| quota.transactions).collect::<Vec<_>>())
    };
    assert_eq!(counts(&[3, 1]), Some(vec![1023, 341]));
    assert_eq!(counts(&[2_000_000, 1_000_000]), Some(vec![1024, 512]));
    assert_eq!(counts(&[1000, 1]), Some(vec![1000, 1]));
    assert_eq!(counts(&[u32::MAX, 1]), None);
    assert_eq!(counts(&[1, 0]), None);
}

#[test]
fn hosts_may_be_ipv4_ipv6_or_names() {
    let on = |host| Address::on(host, 7).map(|address| address.to_string()).ok();
    assert_eq!(on("10.0.0.1").unwrap(), "10.0.0.1:7");
    assert_eq!(on("::1").unwrap(), "[::1]:7");
    assert_eq!(on("[::1]").unwrap(), "[::1]:7");
    assert_eq!(on("[::1]:9").unwrap(), "[::1]:9");
    assert_eq!(on(" node-1.example ").unwrap(), "node-1.example:7");
    for bad in ["", "10.0.0", "10.0.0.256", "a b", "a\"b", "-a", "a:0", "a:65536"] {
        assert_eq!(on(bad), None, "{bad}");
    }
}

#[test]
fn a_key_change_is_recorded_beside_the_signed_key_and_its_file_is_found() {
    let (dir, first) = made(&InitOptions { players: 2, ..InitOptions::default() });
    for _ in 0..2 {
        let (_, key) = first.directory.make_further_key("p0", false).unwrap();
        Edit::change_key(&first, "p0", key).unwrap().save().unwrap();
        let cluster = Cluster::load(dir.path()).unwrap();
        assert_eq!(cluster.genesis.hash(), first.genesis.hash());
        assert_eq!(cluster.host_key(&cluster.hosts[0], None).unwrap().public(), key);
        assert!(cluster.host_key(&cluster.hosts[0], Some(&cluster.directory.key("p0"))).is_err());
    }
    assert!(Edit::change_key(&first, "p0", first.hosts[1].key).is_err());
}

#[test]
fn no_error_quotes_a_secret() {
    let dir = tempfile::tempdir().unwrap();
    let directory = Directory::new(dir.path());
    directory.make_authority().unwrap();
    let path = directory.authority_key();
    let text = fs::read_to_string(&path).unwrap();
    let secret = text.rsplit('"').nth(1).unwrap();
    let flipped = secret.replacen(&secret[..1], if secret.starts_with('0') { "1" } else { "0" }, 1);
    let damaged = [
        text.replace('"', ""),
        text.replace("secret = ", ""),
        text.replace(secret, &flipped),
        text.replace("version = 1", &format!("version = \"{secret}\"")),
    ];
    for text in damaged {
        fs::write(&path, text).unwrap();
        let message = read_key(&path).unwrap_err().to_string();
        assert!(!message.contains(&secret[1..20]), "{message}");
    }
    fs::write(&path, &text).unwrap();
    assert!(!Cluster::load(&path).unwrap_err().to_string().contains(&secret[..20]));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_edit_panics_or_changes_the_first_configuration(
        at in 0..SAMPLE.len(),
        removed in 0..40usize,
        inserted in "[\\[\\]\"=\n 0-9a-fé]{0,3}",
    ) {
        let mut text = SAMPLE.clone();
        text.replace_range(at..(at + removed).min(text.len()), &inserted);
        if let Ok(cluster) = parse(text) {
            prop_assert_eq!(*cluster.genesis.hash(), *parse(SAMPLE.clone())?.genesis.hash());
        }
    }
}

fn with_local(text: &str, local: &str) -> Result<Cluster, Error> {
    let local = Source { path: "local.toml".into(), text: format!("version = 1\n{local}") };
    Cluster::parse(&Source { path: "cluster.toml".into(), text: text.into() }, Some(&local))
}

#[test]
fn the_local_file_is_laid_over_cluster_toml_key_by_key() {
    let plain = parse(SAMPLE.clone()).unwrap();
    let (first, added) = (plain.hosts[0].clients[0], authority_key().public());
    let text =
        SAMPLE.replace("[tuning]", "[emulator]\nloss = '1%'\n[tuning]\nepoch_period = '5ms'");
    let local = format!(
        "[tuning]\nmtu = 1280\n[emulator]\ndelay = '3ms'\n[host.p0]\nlisten = '[::]:7'\n\
         clients = ['{first}', '{added}']\nemulator = {{ delay = '9ms' }}"
    );
    let cluster = with_local(&text, &local).unwrap();
    assert_eq!(cluster.hosts[0].clients, [first, added]);
    assert_eq!(cluster.bind_address(&cluster.hosts[0]).unwrap().to_string(), "[::]:7");
    assert_eq!(
        (cluster.link.mtu, cluster.tuning.epoch_period),
        (1280, Some(Duration::from_millis(5)))
    );
    let emulation = |host: &Host| (host.emulation.delay.as_millis(), host.emulation.loss);
    assert_eq!([&cluster.hosts[0], &cluster.hosts[1]].map(emulation), [(9, 0.01), (3, 0.01)]);
}

#[test]
fn a_revoked_key_is_refused_wherever_and_however_it_is_listed() {
    let key = parse(SAMPLE.clone()).unwrap().hosts[0].clients[0];
    let half = PublicKey { signing: authority_key().public().signing, ..key };
    let locals = [
        format!("revoked = ['{key}']"),
        format!("[host.p0]\nclients = ['{key}']\nrevoked = ['{key}']"),
        format!("[host.p1]\nrevoked = ['{}']", key.to_string().to_uppercase()),
        format!("revoked = ['{half}']"),
    ];
    for local in locals {
        let cluster = with_local(&SAMPLE, &local).unwrap();
        assert!(cluster.hosts.iter().all(|it| !cluster.allowed_clients(it).contains(&key.link)));
        assert_eq!(cluster.hosts[1].clients.len(), 1);
    }
}

#[test]
fn a_mistake_in_the_local_file_is_named_with_its_line() {
    let p1 = parse(SAMPLE.clone()).unwrap().hosts.remove(1);
    let (own, client) = (p1.key, p1.clients[0]);
    let cases = [
        ("\nrevoke = []".to_owned(), "did you mean `revoked`?"),
        ("\n[host.p9]".to_owned(), "lists no participant called `p9`"),
        ("[host.p0]\naddress = 'h:1'".to_owned(), "unknown key `address`"),
        ("[tuning]\nmtu = 100".to_owned(), "mtu must be from 576"),
        ("\nrevoked = ['abc']".to_owned(), "128 hexadecimal digits"),
        (format!("\nrevoked = ['{own}']"), "this is the key of p1"),
        (format!("[host.p0]\nclients = ['{client}']"), "already a client key of player p1"),
        (format!("\n[host.a0]\nclients = ['{client}']"), "an auditor has no `clients`"),
    ];
    for (local, words) in cases {
        let message = with_local(&SAMPLE, &local).unwrap_err().to_string();
        assert!(
            message.starts_with("local.toml: line 3: ") && message.contains(words),
            "{message}"
        );
    }
}

#[test]
fn a_local_file_that_cannot_be_read_is_never_taken_for_absent() {
    let (dir, cluster) = made(&InitOptions { players: 1, ..InitOptions::default() });
    std::os::unix::fs::symlink("nowhere", cluster.directory.local()).unwrap();
    assert!(Cluster::load(dir.path()).unwrap_err().to_string().contains("symbolic link"));
    fs::write(dir.path().join("nowhere"), "").unwrap();
    assert!(Cluster::load(dir.path()).unwrap_err().to_string().contains("`version = 1`"));
    fs::write(cluster.directory.local(), include_str!("../../conf/local.toml.example")).unwrap();
    assert_eq!(Cluster::load(dir.path()).unwrap().link.mtu, 1400);
}

#[test]
fn a_key_of_small_order_is_refused_in_every_place() {
    let sound = authority_key().public().to_string();
    let identity = format!("01{}", "0".repeat(62));
    for weak in [format!("{identity}{}", &sound[64..]), format!("{}{identity}", &sound[..64])] {
        refused("[ledger]", "authority", &format!("authority = '{weak}'"), "small order");
        for table in [P1, A0, r#"name = "o0""#] {
            refused(table, "key", &format!("key = '{weak}'"), "small order");
        }
        refused(P1, "address", &format!("current_key = '{weak}'\naddress = 'h:1'"), "small order");
        refused(P1, "clients", &format!("clients = ['{weak}',"), "small order");
        let local = with_local(&SAMPLE, &format!("host.p0.clients = ['{weak}']"));
        assert!(local.unwrap_err().to_string().contains("small order"));
    }
}

#[test]
fn a_file_of_too_many_parts_is_refused_unparsed_and_the_largest_real_one_is_not() {
    let size = |text| Source { path: "it".into(), text }.check_size().map_err(|it| it.to_string());
    for (part, count) in [("1,", 400_000), ("{a=1},", 30_000), ("a.", 60_000), ("[", 60_000)] {
        let message = parse(format!("a = [{}]", part.repeat(count))).unwrap_err().to_string();
        assert!(message.contains("line 1: the file has over"), "{message}");
    }
    // Every player there can ever be, with every key set, and client keys up to the size limit.
    let key = format!("    \"{}\",\n", "a".repeat(128));
    let table = format!(
        "# A comment\n[[player]]\nname = 'p'\nkey = 'k'\nincarnation = 'i'\ncurrent_key = 'k'\n\
         quota = {{ transactions = 1, bytes = 1 }}\nchecksums = 'c'\naddress = 'a'\nlisten = 'l'\n\
         emulator = {{ delay = 'd', jitter = 'j', loss = 'l', burst = 1.5, duplicate = 'd', \
         rate = 'r' }}\nclients = [\n{}]\n\n",
        key.repeat(104)
    );
    assert_eq!(size(table.repeat(1024 + 16 + 64)), Ok(()));
}

#[test]
fn an_error_never_quotes_the_whole_of_a_huge_value() {
    let line = format!("address = '{}'", "é".repeat(100_000));
    assert!(parse(with_line(P1, "address", &line)).unwrap_err().to_string().len() < 5000);
}
