//! The commands. Results go to standard output, and everything else to standard error.

mod check;
mod demo;
mod doctor;
mod edge;
mod hash_password;
mod home;
mod import;
mod invite;
mod places;
mod release;
mod reload;
mod revoke;
mod status;

use std::io::Write;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use places::Places;

use crate::base::{Context, Result, allocator};

const EXAMPLES: &str = "\
From nothing to a public HTTPS site:
  vps$  doorstep edge --address vps.example.com
  vps$  doorstep invite nas --host '*.example.com'
  home$ DOORSTEP_TOKEN=... doorstep home --expose photos.example.com=localhost:2283

To try it on one machine: doorstep demo";

/// Puts services at home on the public internet, through a small VPS.
#[derive(Parser)]
#[command(name = "doorstep", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    places: Places,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Demo),
    Edge(edge::Edge),
    Invite(invite::Invite),
    Revoke(revoke::Revoke),
    Home(home::Home),
    Status(status::Status),
    Check(check::Check),
    Reload(reload::Reload),
    Release(release::Release),
    Doctor(doctor::Doctor),
    HashPassword(hash_password::HashPassword),
    Import(import::Import),
    Completions(Completions),
}

/// Print completions for a shell
#[derive(Args)]
#[command(after_help = "Example:\n  doorstep completions bash | sudo tee /etc/bash_completion.d/doorstep")]
struct Completions {
    #[arg(ignore_case = true)]
    shell: clap_complete::Shell,
}

pub fn main() -> ExitCode {
    let Cli { command, places } = Cli::parse();
    let outcome = match command {
        Command::Demo(command) => command.run(&places),
        Command::Edge(command) => command.run(places),
        Command::Invite(command) => command.run(&places),
        Command::Revoke(command) => command.run(&places),
        Command::Home(command) => command.run(places),
        Command::Status(command) => command.run(&places),
        Command::Check(command) => command.run(&places),
        Command::Reload(command) => command.run(&places),
        Command::Release(command) => command.run(&places),
        Command::Doctor(command) => command.run(&places),
        Command::Import(command) => command.run(),
        Command::HashPassword(command) => command.run(),
        Command::Completions(Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "doorstep", &mut script);
            print(String::from_utf8_lossy(&script))
        }
    };
    outcome.map_or_else(
        |error| {
            say(format_args!("error: {error}"));
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// A result. `println!` would panic on a closed pipe.
fn print(text: impl std::fmt::Display) -> Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write the result"),
    }
}

/// Anything that is not a result.
fn say(text: impl std::fmt::Display) {
    writeln!(std::io::stderr(), "{text}").ok();
}

/// Runs a long-lived role. Its main task stays on this thread, where it may block on the disk.
fn serve(work: impl Future<Output = Result<()>>) -> Result<()> {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    crate::net::listen::inherit_sockets();
    allocator::map_large_allocations();
    use_permitted_capabilities();
    // The usual soft limit of 1,024 descriptors is a few hundred visitors.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .max_blocking_threads(64)
        .build()
        .context("cannot start")?;
    let outcome = runtime.block_on(work);
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

/// The image marks its binary's capabilities as permitted only: marked effective, it would not start without them.
fn use_permitted_capabilities() {
    if let Ok(mut sets) = rustix::thread::capabilities(None) {
        sets.effective = sets.permitted;
        rustix::thread::set_capabilities(None, sets).ok();
    }
}
