fn main() -> std::process::ExitCode {
    anyscope::run()
}
