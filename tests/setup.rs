//! Making a ledger, and what a mistake in doing so is told.

mod support;

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use support::{Cluster, Outcome, Ports, Run, eventually, fl};

const BINARIES: &[(&str, &str)] = &[
    ("fl", env!("CARGO_BIN_EXE_fl")),
    ("fl-replica", env!("CARGO_BIN_EXE_fl-replica")),
    ("fl-master", env!("CARGO_BIN_EXE_fl-master")),
    ("fl-client", env!("CARGO_BIN_EXE_fl-client")),
    #[cfg(feature = "lab")]
    ("fl-pbft", env!("CARGO_BIN_EXE_fl-pbft")),
];

/// Runs `fl` in `directory`, with the words of `line` as its arguments.
fn command(directory: &Path, line: &str) -> Command {
    let mut command = fl(&line.split_whitespace().collect::<Vec<_>>());
    command.current_dir(directory);
    command
}

fn run(directory: &Path, line: &str) -> Outcome {
    command(directory, line).run()
}

fn files_in(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn init_makes_private_keys_and_overwrites_nothing() {
    let root = tempfile::tempdir().unwrap();
    let made = run(root.path(), "init it --players 4 --observers 1").succeeds();
    assert!(made.text().contains("n = 4, f = 1") && made.stderr.contains("2f+3 = 5"));
    let keys = files_in(&root.path().join("it/keys"));
    assert_eq!(keys.len(), 12);
    assert!(keys.iter().all(|key| mode(key) == 0o600));
    assert_eq!(files_in(&root.path().join("it/data")).len(), 6);

    let contents = || keys.iter().map(|key| fs::read(key).unwrap()).collect::<Vec<_>>();
    let before = contents();
    run(root.path(), "init it").fails(2, &["cluster.toml exists already"]);
    fs::remove_file(root.path().join("it/cluster.toml")).unwrap();
    run(root.path(), "init it").fails(2, &["keys exists already"]);
    run(root.path(), "keygen authority it").fails(2, &["authority.key exists already"]);
    run(root.path(), "keygen player it --name p0 --address h:1").fails(2, &["p0.key exists"]);
    assert_eq!(contents(), before);
    fs::remove_dir_all(root.path().join("it/keys")).unwrap();
    run(root.path(), "init it").fails(2, &["data exists already"]);
}

#[test]
fn impossible_terms_are_refused_with_the_cure_and_leave_nothing() {
    let root = tempfile::tempdir().unwrap();
    let cases = [
        ("--players 0", "1 to 64 players"),
        ("--players 65", "1 to 64 players"),
        ("--players 4 --f 2", "set f to at most 1"),
        ("--auditors 0", "1 to 16 auditors"),
        ("--auditors 3 --t 1", "--trust-delta"),
        ("--auditors 2 --t 1 --trust-delta", "cannot be safe"),
        ("--shares 2,1", "2 shares for 5 players"),
        ("--shares 1,1,1,1,0", "at least 1"),
        ("--hosts a,b", "2 hosts for 5 players"),
        ("--hosts 0.0.0.0", "peers cannot reach"),
        ("--hosts a:1", "duplicate address"),
        ("--base-port 65533", "lower --base-port"),
        ("--window 0", "1 to 128"),
        ("--quota-bytes 1KiB", "64KiB to 4MiB"),
        ("--delta 2", "with a unit"),
        ("--mtu 100", "576"),
        ("--patience never", "or write \"off\""),
        ("--patience 1ms", "10ms to 1h"),
        ("--level 200", "needs a later release"),
    ];
    for (flags, cure) in cases {
        run(root.path(), &format!("init it {flags}")).fails(2, &[cure]);
        assert!(files_in(root.path()).is_empty(), "{flags}");
    }
}

#[test]
fn init_and_check_say_how_many_members_can_be_lost_at_once() {
    let root = tempfile::tempdir().unwrap();
    let cases = [
        (
            "--players 3",
            "waits for any member that it loses: riding out f = 1 at once takes 3f+1 = 4",
        ),
        ("--players 6", "can lose 1 of its 6 members at once and go on\n"),
        ("--players 9", "can lose 2 of its 9 members at once and go on: riding out f = 3"),
    ];
    for (name, (flags, words)) in cases.into_iter().enumerate() {
        let made = run(root.path(), &format!("init {name} {flags}")).succeeds();
        let checked = run(root.path(), &format!("check --config {name}")).succeeds();
        assert!(made.stderr.contains(words) && checked.text().contains(words), "{}", made.stderr);
    }
}

#[test]
fn the_level_and_the_patience_are_as_the_flags_say() {
    let cases: [(&[&str], _); 3] = [
        (&[], "patience = 250ms, level = 2"),
        (&["--level", "1", "--patience", "off"], "patience = off, level = 1"),
        (&["--patience", "1min"], "patience = 2s, level = 2"),
    ];
    for (flags, words) in cases {
        let checked = Cluster::init(1, flags).fl("check", &[]).run().succeeds();
        assert!(checked.text().contains(words), "{}", checked.text());
    }
}

#[test]
fn committees_have_up_to_64_players_on_any_kind_of_host() {
    let root = tempfile::tempdir().unwrap();
    assert!(run(root.path(), "init big --players 64").succeeds().text().contains("f = 30"));
    run(root.path(), "init mixed --players 3 --hosts ::1,192.0.2.7,bank.example").succeeds();
    let listing = run(root.path(), "check --offline --config mixed/cluster.toml").succeeds();
    for address in ["[::1]:7100", "192.0.2.7:7101", "bank.example:7102", "[::1]:7103"] {
        assert!(listing.text().contains(address), "{}", listing.text());
    }
}

#[test]
fn a_file_saved_on_windows_reads_as_the_clean_one() {
    let cluster = Cluster::init(2, &[]);
    let check = || cluster.fl("check", &[]).run().succeeds().stdout;
    let clean = check();
    let text = format!("\u{feff}{}", fs::read_to_string(cluster.config()).unwrap());
    let text = text.replace('\n', "\r\n");
    let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [utf16, text.into_bytes()] {
        fs::write(cluster.config(), saved).unwrap();
        assert_eq!(check(), clean);
    }
}

#[test]
fn a_loose_key_draws_a_warning_and_a_wrong_one_an_error_and_neither_shows_it() {
    let cluster = Cluster::init(2, &[]);
    let key = |name: &str| cluster.dir().join("keys").join(name);
    let text = fs::read_to_string(key("p0.key")).unwrap();
    let secret = text.rsplit('"').nth(1).unwrap();
    assert_eq!(cluster.fl("check", &[]).run().succeeds().stderr, "");

    fs::set_permissions(key("p0.key"), Permissions::from_mode(0o640)).unwrap();
    let loose = cluster.fl("check", &["--log-format=json", "--log-level=trace"]).run().succeeds();
    let event: serde_json::Value = serde_json::from_str(&loose.stderr).unwrap();
    assert_eq!(event["level"], "WARN");
    assert!(event["message"].as_str().unwrap().contains("p0.key (mode 0640)"));

    fs::rename(key("p0.key"), key("p1.key")).unwrap();
    let wrong = cluster.server("p1", &[]).run().fails(2, &["p1.key is not the key", "for p1"]);
    assert!(!loose.stderr.contains(secret) && !wrong.stderr.contains(secret));
}

#[test]
fn rejoining_moves_what_is_left_aside_and_spares_other_directories() {
    let cluster = Cluster::init(2, &[]);
    let rejoin = |flags: &[&str]| cluster.fl("rejoin", &[&["--name", "p0"], flags].concat());
    rejoin(&["--force", "--data"]).arg(cluster.data("p1")).run().fails(1, &["belongs to p1"]);
    rejoin(&["--data"]).arg(cluster.dir().join("keys")).run().fails(2, &["is no data directory"]);
    let identity = fs::read(cluster.data("p0").join("identity")).unwrap();
    rejoin(&["--force"]).run().succeeds();
    assert_eq!(fs::read(cluster.data("p0.lost-1").join("identity")).unwrap(), identity);
    assert_ne!(fs::read(cluster.data("p0").join("identity")).unwrap(), identity);
}

#[test]
fn institutions_that_share_no_private_key_found_and_run_a_ledger() {
    let (root, ports) = (tempfile::tempdir().unwrap(), Ports::reserve().unwrap());
    let root = root.path();
    let roles = ["player", "player", "player", "auditor", "observer"];
    let names = ["north", "south", "east", "audit", "watch"];
    for ((role, name), port) in roles.iter().zip(names).zip(ports.base()..) {
        let line = format!("keygen {role} {name} --name {name} --address 127.0.0.1:{port}");
        let entry = run(root, &line).succeeds().stdout;
        assert_eq!(entry, fs::read(root.join(format!("{name}/{name}.entry.toml"))).unwrap());
        fs::write(root.join(format!("{name}.toml")), entry).unwrap();
    }
    run(root, "assemble board north.toml").fails(2, &["authority.key does not exist"]);
    run(root, "keygen authority board").succeeds();
    run(root, "assemble board north.toml").fails(2, &["1 to 16 auditors, not 0"]);
    run(root, "assemble board north.toml north.toml audit.toml").fails(2, &["duplicate name"]);
    run(root, "assemble board north.toml south.toml east.toml audit.toml watch.toml").succeeds();
    assert_eq!(files_in(&root.join("board/keys")).len(), 1);

    let start = |(role, name): (&str, &str)| {
        fs::copy(root.join("board/cluster.toml"), root.join(name).join("cluster.toml")).unwrap();
        let binary = if role == "auditor" { "master" } else { "replica" };
        command(&root.join(name), &format!("{binary} --config cluster.toml --name {name}")).start()
    };
    let _running: Vec<_> = roles.into_iter().zip(names).map(start).collect();
    let client = |at: &str, of: &str, line: &str| {
        command(&root.join(at), &format!("client --config cluster.toml --player {of} {line}"))
    };
    client("north", "north", "append").run_with("pay south 5\n").succeeds();
    client("north", "south", "append").run_with("posing\n").fails(2, &["south.client.key"]);
    run(root, "admin --config board/cluster.toml set-shares 1,2,1").succeeds();
    for name in ["south", "watch"] {
        let read = || client(name, name, "read --from 0").run().lines();
        eventually("the payment is read", || read() == ["pay south 5"]);
        let status = || run(&root.join(name), "status --config cluster.toml");
        eventually("the order shows", || status().text().contains("the authority set new shares"));
    }
    run(root, "status --config audit/cluster.toml").succeeds();
    fs::copy(root.join("board/cluster.toml"), root.join("cluster.toml")).unwrap();
    run(root, "status --config cluster.toml").fails(2, &["holds no key"]);
}

#[test]
fn the_examples_are_valid_with_their_commented_settings_too() {
    let root = tempfile::tempdir().unwrap();
    for example in [include_str!("../conf/lan.toml"), include_str!("../conf/wan.toml")] {
        // A setting that is commented out has no space after its mark.
        let uncommented = example.lines().map(|line| match line.strip_prefix('#') {
            Some(setting) if !setting.starts_with(' ') => format!("{setting}\n"),
            _ => format!("{line}\n"),
        });
        for text in [example.to_owned(), uncommented.collect()] {
            fs::write(root.path().join("cluster.toml"), text).unwrap();
            run(root.path(), "check --offline --config cluster.toml").succeeds();
        }
    }
}

#[test]
fn every_binary_has_a_version_an_example_and_completions() {
    for (name, path) in BINARIES.iter().copied() {
        let output =
            |args: &[&str]| Command::new(path).args(args).run().succeeds().text().to_owned();
        assert_eq!(output(&["--version"]), format!("{name} {}\n", env!("CARGO_PKG_VERSION")));
        assert!(output(&["--help"]).contains("Example"), "{name}");
        for shell in ["bash", "zsh", "fish"] {
            assert!(output(&["--completions", shell]).contains("config"), "{name} {shell}");
        }
        Command::new(path).arg("--no-such-flag").run().fails(2, &["--no-such-flag"]);
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let cluster = Cluster::init(1, &[]);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = cluster.fl("check", &[]).stdout(writer).stderr(Stdio::piped()).output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
}

#[test]
fn a_fresh_mount_counts_as_empty() {
    let root = tempfile::tempdir().unwrap();
    let mount = |path: &str| fs::create_dir_all(root.path().join(path).join("lost+found")).unwrap();
    ["a", "a/keys", "a/data", "a/data/p1", "b", "b/data/north"].into_iter().for_each(mount);
    run(root.path(), "init a --players 2").succeeds();
    run(root.path(), "keygen player b --name north --address h:1").succeeds();
    fs::remove_dir_all(root.path().join("a/data/p1")).unwrap();
    ["a/data/p1", "disk"].into_iter().for_each(mount);
    run(root.path(), "rejoin --config a/cluster.toml --name p1").succeeds();
    run(root.path(), "rejoin --config a/cluster.toml --name p1 --data disk").succeeds();
    for data in ["a/data/p1", "b/data/north", "disk"].map(|path| root.path().join(path)) {
        assert!(data.join("identity").is_file() && data.join("lost+found").is_dir());
    }
}

/// Owners are compared too, but only a run as root can tell them from its own.
#[test]
fn rejoining_and_repairing_keep_owner_and_mode() {
    let cluster = Cluster::init(1, &[]);
    let data = cluster.data("p0");
    let access = |path: &Path| (fs::metadata(path).unwrap().uid(), mode(path));
    let set = |path: &Path, mode| {
        fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
        if access(path).0 == 0 {
            chown(path, Some(4242), Some(4242)).ok();
        }
        access(path)
    };
    let directory = set(&data, 0o750);
    let file = files_in(&data).iter().map(|file| set(file, 0o640)).max().unwrap();
    let is_kept =
        || access(&data) == directory && files_in(&data).iter().all(|it| access(it) == file);
    ["00000000.segment", "lock"].iter().for_each(|it| fs::remove_file(data.join(it)).unwrap());
    assert!(cluster.fl("repair", &["--name", "p0"]).run().succeeds().text().contains("missing"));
    assert!(is_kept());
    cluster.fl("rejoin", &["--name", "p0", "--force"]).run().succeeds();
    assert!(is_kept());
}

#[test]
fn only_a_forced_rejoin_replaces_a_halted_directory() {
    let cluster = Cluster::init(1, &[]);
    let rejoin = || cluster.fl("rejoin", &["--name", "p0"]);
    rejoin().run().fails(2, &["cannot tell whether it is current", "--force"]);
    fs::write(cluster.data("p0").join("halted"), "a fork\n").unwrap();
    cluster.fl("repair", &["--name", "p0"]).run().fails(1, &["a fork"]);
    cluster.server("p0", &[]).run().fails(1, &["a fork", "fl rejoin --force"]);
    cluster.fl("verify", &["--data"]).arg(cluster.data("p0")).run().succeeds();
    rejoin().run().fails(2, &["a fork", "--force"]);
    rejoin().arg("--force").run().succeeds();
    assert!(cluster.data("p0.lost-1/halted").exists() && !cluster.data("p0/halted").exists());
}

#[test]
fn a_key_of_small_order_is_refused_in_an_entry_and_in_an_order() {
    let cluster = Cluster::init(1, &[]);
    let weak = format!("01{}", "0".repeat(126));
    let entry = format!("version = 1\n[[observer]]\nname = 'o'\nkey = '{weak}'\naddress = 'h:1'");
    fs::write(cluster.dir().join("weak.toml"), entry).unwrap();
    let admin = "admin --config cluster.toml";
    let change = format!("{admin} change-key p0 {weak}");
    for line in ["assemble . weak.toml", &format!("{admin} admit weak.toml"), &change] {
        run(&cluster.dir(), line).fails(2, &["small order"]);
    }
}

#[test]
fn a_replacement_is_checked_for_what_it_would_undo() {
    let cluster = Cluster::init(1, &[]);
    let authoritys = cluster.scratch().join("next.toml");
    fs::copy(cluster.config(), &authoritys).unwrap();
    let check = || cluster.fl("check", &["--replacement"]).arg(&authoritys).run();
    check().succeeds();
    let new = run(&cluster.dir(), "keygen client . --player p0").succeeds().lines().remove(0);
    let text = fs::read_to_string(cluster.config()).unwrap();
    let old = text.split_once("clients = [").unwrap().1.split('"').nth(1).unwrap();
    let own = "listen = '0.0.0.0:9'\nclients = [";
    cluster.edit_config(|it| {
        it.replace(old, &new).replace("= 1500", "= 1400").replace("clients = [", own)
    });
    let (lets_in, drops) = (format!("lets in {old} of p0"), format!("drops {new} of p0"));
    check().fails(2, &[&lets_in, &drops, "what p0 binds", "the tuning", "local.toml"]);
    let local =
        format!("version = 1\ntuning.mtu = 1400\n[host.p0]\n{own}'{new}']\nrevoked = ['{old}']");
    fs::write(cluster.dir().join("local.toml"), local).unwrap();
    check().succeeds();
    fs::copy(Cluster::init(1, &[]).config(), &authoritys).unwrap();
    check().fails(2, &["another ledger's"]);
}
