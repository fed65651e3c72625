//! `anyscope completions` and `anyscope manual`. Both come from the definition of the command line.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;

use crate::io::sink::write_whole;

/// Print the completion script for a shell.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mkdir -p ~/.local/share/bash-completion/completions\n  anyscope completions bash > ~/.local/share/bash-completion/completions/anyscope"
)]
pub(super) struct Completions {
    shell: clap_complete::Shell,
}

/// Print the manual page, or write a page for each command.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope manual -o ~/.local/share/man/man1")]
pub(super) struct Manual {
    /// Write a manual page for each command into this folder.
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
}

pub(super) fn completions(arguments: &Completions) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(
        arguments.shell,
        &mut super::Arguments::command(),
        "anyscope",
        &mut script,
    );
    write_whole(None, &script).map(|()| ExitCode::SUCCESS)
}

pub(super) fn manual(arguments: &Manual) -> anyhow::Result<ExitCode> {
    let command = super::Arguments::command();
    match &arguments.output {
        Some(folder) => std::fs::create_dir_all(folder)
            .and_then(|()| clap_mangen::generate_to(command, folder))
            .with_context(|| format!("cannot write to {}", folder.display()))?,
        None => {
            let mut page = Vec::new();
            clap_mangen::Man::new(command).render(&mut page)?;
            write_whole(None, &page)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
