//! The subcommands of `fl`, in the order of its help, and the `main` of each binary.

use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Subcommand};

use super::frame::{self, Run};
use super::{admin, assemble, backup, check, client, evidence, init, keygen};
use super::{master, rejoin, repair, replica, status, up, verify};

/// FairLedger: a fair, permissioned, byzantine-fault-tolerant ledger
#[derive(Args)]
#[command(after_help = "Example:\n  fl init ledger --players 5\n  fl up ledger")]
pub struct Fl<C: Subcommand> {
    #[command(subcommand)]
    command: C,
}

#[derive(Subcommand)]
pub enum Command {
    #[command(flatten)]
    Administration(Administration),
    #[command(flatten)]
    Operation(Operation<replica::Args, master::Args>),
}

#[derive(Subcommand)]
pub enum Administration {
    Init(init::Args),
    Keygen(keygen::Args),
    Assemble(assemble::Args),
    Check(check::Args),
    Rejoin(rejoin::Args),
    Admin(admin::Args),
    Status(status::Args),
    Evidence(evidence::Args),
}

// The two servers are parameters, so that a build can give them further flags.
#[derive(Subcommand)]
pub enum Operation<R: Args, M: Args> {
    Up(up::Args),
    Replica(R),
    Master(M),
    Client(client::Args),
    Verify(verify::Args),
    Repair(repair::Args),
    Backup(backup::Args),
}

impl<C: Subcommand + Run> Run for Fl<C> {
    fn run(self) -> Result<()> {
        self.command.run()
    }

    fn is_server(&self) -> bool {
        self.command.is_server()
    }
}

impl Run for Command {
    fn run(self) -> Result<()> {
        match self {
            Command::Administration(command) => command.run(),
            Command::Operation(command) => command.run(),
        }
    }

    fn is_server(&self) -> bool {
        matches!(self, Command::Operation(command) if command.is_server())
    }
}

impl Run for Administration {
    fn run(self) -> Result<()> {
        match self {
            Administration::Init(args) => init::run(args),
            Administration::Keygen(args) => keygen::run(args),
            Administration::Assemble(args) => assemble::run(args),
            Administration::Check(args) => check::run(args),
            Administration::Rejoin(args) => rejoin::run(args),
            Administration::Admin(args) => admin::run(args),
            Administration::Status(args) => status::run(args),
            Administration::Evidence(args) => evidence::run(args),
        }
    }
}

impl<R: Args + Run, M: Args + Run> Run for Operation<R, M> {
    fn run(self) -> Result<()> {
        match self {
            Operation::Up(args) => up::run(args),
            Operation::Replica(args) => args.run(),
            Operation::Master(args) => args.run(),
            Operation::Client(args) => args.run(),
            Operation::Verify(args) => verify::run(args),
            Operation::Repair(args) => repair::run(args),
            Operation::Backup(args) => backup::run(args),
        }
    }

    fn is_server(&self) -> bool {
        matches!(self, Operation::Replica(_) | Operation::Master(_))
    }
}

pub fn fl() -> ExitCode {
    frame::main::<Fl<Command>>("fl")
}

pub fn fl_replica() -> ExitCode {
    frame::main::<replica::Args>("fl-replica")
}

pub fn fl_master() -> ExitCode {
    frame::main::<master::Args>("fl-master")
}

pub fn fl_client() -> ExitCode {
    frame::main::<client::Args>("fl-client")
}
