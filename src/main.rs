//! The `fullframe` command.

fn main() -> std::process::ExitCode {
    fullframe::cli::main()
}
