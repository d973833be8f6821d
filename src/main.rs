//! The `fibline` command.

fn main() -> std::process::ExitCode {
    fibline::run_command_line()
}
