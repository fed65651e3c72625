//! The flags that say where a report goes and in what format, shared by every command that has one.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::bail;

use super::NamedPath;
use crate::formats::holds_measurements;
use crate::io::sink::write_whole;
use crate::render::terminal::Style;
use crate::render::{self, Format, RenderError, Report};
use crate::report::provenance::{Provenance, Sourced};

/// The width of a table in a pipe or a file, unless `COLUMNS` gives one.
const DEFAULT_WIDTH: usize = 132;
const MIN_WIDTH: usize = 20;

#[derive(Default, clap::Args)]
#[command(next_help_heading = "Output")]
pub(super) struct OutputFlags {
    /// The report's format [default: chosen by the file extension of -o, or else table].
    #[arg(long, value_enum)]
    format: Option<Format>,

    /// Short for --format json.
    #[arg(long, conflicts_with = "format")]
    json: bool,

    /// Write the report to this file.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Show every row of each table, and do not shorten cells.
    #[arg(long)]
    all: bool,
}

/// Refuses an `-o` that names one of the inputs, since the report would replace that file.
pub(super) fn refuse_own_input(matches: &clap::ArgMatches) -> anyhow::Result<()> {
    if let Some((_, below)) = matches.subcommand() {
        return refuse_own_input(below);
    }
    let Some(output) = existing_paths(matches, "output")
        .pop()
        .filter(|path| path.is_file())
    else {
        return Ok(());
    };
    let ids = matches
        .ids()
        .filter(|id| !["output", "state", "spool"].contains(&id.as_str()));
    let mut inputs = ids.flat_map(|id| existing_paths(matches, id.as_str()));
    // An earlier report in an input folder may be replaced.
    if inputs
        .any(|input| input == output || output.starts_with(input) && holds_measurements(&output))
    {
        bail!("{} is an input too; give -o another name", output.display());
    }
    Ok(())
}

/// The files that the command's flags name, such as the operator's list, each with its flag.
static FILES_OF_FLAGS: OnceLock<Vec<(String, PathBuf)>> = OnceLock::new();

/// The reports of a demo are of invented data, and a page must say so when it is handed on.
static IS_DEMO: AtomicBool = AtomicBool::new(false);

pub(super) fn note_demo() {
    IS_DEMO.store(true, Ordering::Relaxed);
}

/// Notes the files that shape a result, so that no report can forget to name one.
pub(super) fn note_files_of_flags(matches: &clap::ArgMatches) {
    if let Some((_, below)) = matches.subcommand() {
        return note_files_of_flags(below);
    }
    let ids = matches.ids().map(clap::Id::as_str);
    let inputs = ids.filter(|id| !["output", "selection", "key"].contains(id));
    let files = inputs.flat_map(|id| {
        let existing = paths(matches, id).filter(|path| path.exists());
        existing.map(|path| (id.replace('_', "-"), path.clone()))
    });
    FILES_OF_FLAGS.get_or_init(|| files.collect());
}

/// The canonical paths that an argument names and that exist.
fn existing_paths(matches: &clap::ArgMatches, id: &str) -> Vec<PathBuf> {
    let canonical = paths(matches, id).filter_map(|path| path.canonicalize().ok());
    canonical.collect()
}

fn paths<'a>(
    matches: &'a clap::ArgMatches,
    id: &str,
) -> impl Iterator<Item = &'a PathBuf> + use<'a> {
    let plain = matches.try_get_many::<PathBuf>(id).ok().flatten();
    let named = matches.try_get_many::<NamedPath>(id).ok().flatten();
    let named = named.into_iter().flatten().map(|named| &named.path);
    plain.into_iter().flatten().chain(named)
}

impl OutputFlags {
    pub(super) fn to_file(path: PathBuf) -> Self {
        Self {
            output: Some(path),
            ..Self::default()
        }
    }

    pub(super) fn in_format(format: Option<Format>) -> Self {
        Self {
            format,
            ..Self::default()
        }
    }

    pub(super) fn file(&self) -> Option<&Path> {
        self.output
            .as_deref()
            .filter(|path| *path != Path::new("-"))
    }

    /// The format that was asked for, if any.
    fn chosen_format(&self) -> Option<Format> {
        let extension = self
            .file()
            .and_then(Path::extension)
            .map(|extension| extension.to_ascii_lowercase());
        let by_extension = match extension.as_ref().and_then(|extension| extension.to_str()) {
            Some("json") => Some(Format::Json),
            Some("csv") => Some(Format::Csv),
            Some("html" | "htm") => Some(Format::Html),
            Some("dot" | "gv") => Some(Format::Dot),
            _ => None,
        };
        self.format
            .or(self.json.then_some(Format::Json))
            .or(by_extension)
    }

    pub(super) fn format(&self) -> Format {
        self.chosen_format().unwrap_or(Format::Table)
    }

    /// Whether the user will not see the report's page now. Its caveats then need a warning.
    pub(super) fn hides_page(&self) -> bool {
        self.format() != Format::Table || self.file().is_some()
    }

    pub(super) fn write(&self, report: &dyn Report) -> anyhow::Result<()> {
        self.write_as(report, self.format())
    }

    pub(super) fn write_from(
        &self,
        report: &dyn Report,
        provenance: &Provenance,
    ) -> anyhow::Result<()> {
        provenance
            .warning()
            .filter(|_| self.hides_page())
            .into_iter()
            .for_each(super::warn);
        self.write(&Sourced {
            report,
            provenance,
            files_of_flags: FILES_OF_FLAGS.get().map_or(&[], Vec::as_slice),
        })
    }

    pub(super) fn shows_all(&self) -> bool {
        self.all
    }

    /// For a command whose `-o` names a page. The report then goes to standard output as well.
    pub(super) fn write_with_page(&self, report: &dyn Report) -> anyhow::Result<()> {
        let by_name = self
            .file()
            .and_then(|file| Self::to_file(file.to_owned()).chosen_format());
        let is_page =
            by_name == Some(Format::Html) || by_name.is_none() && self.chosen_format().is_none();
        if self.file().is_none() || !is_page {
            return self.write(report);
        }
        self.write_as(report, Format::Html)?;
        let format = self.format.filter(|&format| format != Format::Html);
        Self {
            output: None,
            format,
            ..*self
        }
        .write(report)
    }

    /// Writes a list that another command reads. Anywhere but on a terminal, the default is CSV.
    pub(super) fn write_data(&self, report: &dyn Report) -> anyhow::Result<()> {
        let default = if self.on_terminal() {
            Format::Table
        } else {
            Format::Csv
        };
        self.write_as(report, self.chosen_format().unwrap_or(default))
    }

    fn on_terminal(&self) -> bool {
        self.file().is_none() && io::stdout().is_terminal()
    }

    fn write_as(&self, report: &dyn Report, format: Format) -> anyhow::Result<()> {
        let on_terminal = self.on_terminal();
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let terminal_width = terminal_size::terminal_size()
            .filter(|_| on_terminal)
            .map(|(width, _)| usize::from(width.0));
        let width = variable("COLUMNS")
            .and_then(|columns| columns.parse::<u16>().ok())
            .map(usize::from)
            .or(terminal_width);
        let style = Style {
            width: width.unwrap_or(DEFAULT_WIDTH).max(MIN_WIDTH),
            bold: on_terminal
                && variable("NO_COLOR").is_none()
                && variable("TERM").as_deref() != Some("dumb"),
            in_full: self.all,
        };
        let remark = "This is a demo. Its network and all of its data are made up.";
        let remark = IS_DEMO.load(Ordering::Relaxed).then_some(remark);
        let text = match render::render(report, format, style, remark) {
            Ok(text) => text,
            Err(RenderError::NoGraph) => bail!("only `nodes` has --format dot"),
            Err(RenderError::Encoding(error)) => return Err(error),
        };
        write_whole(self.file(), text.as_bytes())
    }
}
