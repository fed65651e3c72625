//! The command line as a whole: its snapshot, and the examples in its help and in the manual.

use std::fmt::Write;
use std::{env, fs};

use clap::{Command, CommandFactory, Parser};

use super::Arguments;

/// Each command that users see, with its words.
fn commands(command: &Command, above: &str) -> Vec<(String, Command)> {
    let name = format!("{above}{}", command.get_name());
    let below = command
        .get_subcommands()
        .filter(|one| !one.is_hide_set())
        .flat_map(|one| commands(one, &format!("{name} ")));
    [(name.clone(), command.clone())]
        .into_iter()
        .chain(below)
        .collect()
}

/// Parses each of our commands in a shell's text, and returns how many there were.
fn check_commands(text: &str) -> usize {
    let text = text.replace("\\\n", " ");
    let calls = text
        .lines()
        .flat_map(|line| line.split(" # ").next())
        .flat_map(|line| line.split(['|', '>', '&']));
    let check = |call: &str| {
        let mut words = shlex::split(&call[call.find("anyscope ")?..]).unwrap();
        // The fleet's page sets the broker in a variable.
        if ["agent", "fleet"].contains(&words[1].as_str()) && !call.contains("--broker") {
            words.push("--broker=nats://127.0.0.1".to_owned());
        }
        if let Err(error) = Arguments::try_parse_from(&words) {
            panic!("{call}: {error}");
        }
        Some(())
    };
    calls.filter_map(check).count()
}

#[test]
fn every_command_has_an_example_that_parses() {
    for (name, command) in commands(&Arguments::command(), "") {
        let help = command
            .get_after_help()
            .map(ToString::to_string)
            .unwrap_or_default();
        assert!(
            help.starts_with("Example") && check_commands(&help) > 0,
            "{name}"
        );
    }
}

#[test]
fn every_command_in_the_manual_parses() {
    let pages = fs::read_dir("docs")
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let texts = pages
        .chain(["README.md", "vantage/README.md"].map(Into::into))
        .map(|page| fs::read_to_string(page).unwrap());
    let count: usize = texts
        .map(|text| {
            text.split("```sh")
                .skip(1)
                .map(|block| check_commands(block.split("```").next().unwrap()))
                .sum::<usize>()
        })
        .sum();
    assert!(count > 50, "{count}");
}

/// A line that goes from the snapshot is a broken promise. `ANYSCOPE_SNAPSHOT=update` only adds lines.
#[test]
fn the_command_line_is_its_snapshot() {
    let mut text = String::new();
    for (name, command) in commands(&Arguments::command(), "") {
        writeln!(text, "{name}").unwrap();
        for argument in command.get_arguments() {
            let flag = argument.get_long().map_or_else(
                || format!("<{}>", argument.get_id()),
                |long| format!("--{long}"),
            );
            let choices = argument
                .get_possible_values()
                .into_iter()
                .filter(|_| argument.get_action().takes_values())
                .map(|value| format!(" {}", value.get_name()));
            let short = argument.get_short().map(|short| format!(" (-{short})"));
            for detail in [String::new()].into_iter().chain(short).chain(choices) {
                writeln!(text, "{name} {flag}{detail}").unwrap();
            }
        }
    }
    let path = "fixtures/interface/commands.txt";
    let known = fs::read_to_string(path).unwrap();
    let gone = Vec::from_iter(
        known
            .lines()
            .filter(|line| !text.lines().any(|now| now == *line)),
    );
    assert!(gone.is_empty(), "these are gone: {gone:#?}");
    if env::var("ANYSCOPE_SNAPSHOT").is_ok_and(|value| value == "update") {
        return fs::write(path, text).unwrap();
    }
    assert!(
        known == text,
        "the command line has grown; run this test with ANYSCOPE_SNAPSHOT=update"
    );
}
