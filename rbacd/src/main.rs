fn main() -> std::process::ExitCode {
    rbacd::main()
}
