fn main() -> std::process::ExitCode {
    tango_node::cli::main()
}
