fn main() -> std::process::ExitCode {
    fairledger::cli::pbft()
}
