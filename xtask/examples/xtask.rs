//! An example rather than a binary, so that `cargo install --git` finds only one program to install.

fn main() -> std::process::ExitCode {
    xtask::main()
}
