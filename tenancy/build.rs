fn main() -> std::process::ExitCode {
    tango_bpf_build::run("tenancy")
}
