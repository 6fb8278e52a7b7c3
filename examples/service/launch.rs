//! Makes `cargo run --example service` run `service.rs`, which the package in `crates/service`
//! builds because the library does not depend on axum or SQLite.

use std::process::{Command, ExitCode};

fn main() -> std::io::Result<ExitCode> {
    let manifest = concat!(env!("CARGO_MANIFEST_DIR"), "/crates/service/Cargo.toml");
    let profile = if cfg!(debug_assertions) { "dev" } else { "release" };
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["run", "--manifest-path", manifest, "--profile", profile, "--"]);
    cargo.args(std::env::args_os().skip(1));

    // Where it can, the service takes this process's place, so that a signal reaches it.
    #[cfg(unix)]
    return Err(std::os::unix::process::CommandExt::exec(&mut cargo));
    #[cfg(not(unix))]
    return Ok(if cargo.status()?.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE });
}
