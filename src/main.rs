//! The `homeward` command.

fn main() -> std::process::ExitCode {
    homeward::main()
}
