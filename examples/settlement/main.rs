//! Interbank settlement: every bank applies the same transfers in the same order.
//!
//! ```sh
//! fl init ledger && fl up ledger &
//! cargo run --example settlement -- ledger/cluster.toml p0 pay p1 700
//! cargo run --example settlement -- ledger/cluster.toml p3 balances
//! ```

mod bank;

use std::error::Error;
use std::process::ExitCode;

use bank::Bank;

const USAGE: &str = "usage: settlement CLUSTER_TOML BANK (pay PAYEE AMOUNT | balances)";

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [config, bank, "pay", payee, amount] => pay(config, bank, payee, amount),
        [config, bank, "balances"] => print_balances(config, bank),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    if let Err(error) = &outcome {
        eprintln!("settlement: {error}");
    }
    ExitCode::from(u8::from(outcome.is_err()))
}

fn pay(config: &str, bank: &str, payee: &str, amount: &str) -> Result<(), Box<dyn Error>> {
    let amount = amount.parse().map_err(|_| format!("{amount:?} is not a whole amount"))?;
    let settled = Bank::open(config, bank)?.pay(payee, amount)?;
    println!("{}", if settled { "settled" } else { "no effect: overdraft or unknown payee" });
    Ok(())
}

fn print_balances(config: &str, bank: &str) -> Result<(), Box<dyn Error>> {
    for (bank, balance) in Bank::open(config, bank)?.balances()? {
        println!("{bank} {balance}");
    }
    Ok(())
}
