//! `fl keygen`

use std::path::{Path, PathBuf};

use super::output::{note, print};
use crate::config::{Address, Directory, Role};

/// Make one participant's private key, and what it hands to the others
///
/// Private keys go to DIR/keys and never leave it. What is printed is public.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  fl keygen player bank-a --name bank-a --address 192.0.2.1:7100"
)]
pub struct Args {
    #[command(subcommand)]
    kind: Kind,
}

#[derive(clap::Subcommand)]
enum Kind {
    /// A player's key, first client key, data directory and entry
    #[command(
        after_help = "Example:\n  fl keygen player bank-a --name bank-a --address 192.0.2.1:7100"
    )]
    Player(Participant),
    /// An auditor's key, data directory and entry
    #[command(
        after_help = "Example:\n  fl keygen auditor audit --name audit --address 192.0.2.9:7100"
    )]
    Auditor(Participant),
    /// An observer's key, first client key, data directory and entry
    #[command(
        after_help = "Example:\n  fl keygen observer watch --name watch --address 192.0.2.8:7100"
    )]
    Observer(Participant),
    /// The key that signs the first configuration and later orders
    #[command(after_help = "Example:\n  fl keygen authority consortium")]
    Authority {
        #[arg(value_name = "DIR", help = DIRECTORY)]
        directory: PathBuf,
    },
    /// A key for one more client of a player or an observer
    #[command(after_help = "Example:\n  fl keygen client teller --player bank-a")]
    Client {
        #[arg(value_name = "DIR", help = DIRECTORY)]
        directory: PathBuf,
        /// The replica that is to list the key
        #[arg(long, value_name = "NAME")]
        player: String,
    },
    /// A player's, an auditor's or the authority's next key, for `fl admin`
    #[command(after_help = "Example:\n  fl keygen replacement bank-a --name bank-a")]
    Replacement {
        #[arg(value_name = "DIR", help = DIRECTORY)]
        directory: PathBuf,
        /// The player or auditor whose key it replaces, or `authority`
        #[arg(long)]
        name: String,
    },
}

const DIRECTORY: &str = "The directory that holds, or will hold, this host's cluster.toml";

#[derive(clap::Args)]
struct Participant {
    #[arg(value_name = "DIR", help = DIRECTORY)]
    directory: PathBuf,
    /// Up to 32 letters, digits, '_' or '-'
    #[arg(long)]
    name: String,
    /// Where the others reach it
    #[arg(long, value_name = "HOST:PORT")]
    address: Address,
    /// What it binds, if that differs from its address
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<Address>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    match args.kind {
        Kind::Player(who) => participant(Role::Player, who),
        Kind::Auditor(who) => participant(Role::Auditor, who),
        Kind::Observer(who) => participant(Role::Observer, who),
        Kind::Authority { directory } => {
            let directory = Directory::new(&directory);
            print(directory.make_authority()?.public())?;
            made(&directory.authority_key(), "collect everyone's entry, then run `fl assemble`");
            Ok(())
        }
        Kind::Client { directory, player } => {
            let (path, key) = Directory::new(&directory).make_further_key(&player, true)?;
            print(key)?;
            let place = format!("`clients` under [host.{player}] in local.toml");
            made(&path, &format!("add the printed key to {place}, here and at {player}"));
            Ok(())
        }
        Kind::Replacement { directory, name } => {
            let (path, key) = Directory::new(&directory).make_further_key(&name, false)?;
            print(key)?;
            let next = match name.as_str() {
                "authority" => "give the printed key to `fl admin change-authority`",
                _ => "hand the printed key to the authority, for `fl admin change-key`",
            };
            made(&path, next);
            Ok(())
        }
    }
}

fn participant(role: Role, who: Participant) -> anyhow::Result<()> {
    let directory = Directory::new(&who.directory);
    let (entry, path) = directory.make_and_publish(role, &who.name, who.address, who.listen)?;
    print(entry.to_string().trim_end())?;
    made(&directory.key(&who.name), &format!("hand {} to the authority", path.display()));
    Ok(())
}

fn made(private: &Path, next: &str) {
    note(format_args!("wrote {}, which stays private. Next, {next}", private.display()));
}
