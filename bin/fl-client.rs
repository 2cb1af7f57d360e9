fn main() -> std::process::ExitCode {
    fairledger::cli::client()
}
