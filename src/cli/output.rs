//! Where results go: standard output, or a file that is replaced only when it is complete.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use tempfile::NamedTempFile;

use crate::report::terminal::Style;
use crate::report::{self, Format, Report};

/// For a pipe or a file, where no terminal says otherwise.
const DEFAULT_WIDTH: usize = 132;
const MIN_WIDTH: usize = 20;

#[derive(Default, clap::Args)]
#[command(next_help_heading = "Output")]
pub(super) struct OutputFlags {
    /// The report's format [default: by the extension of -o, or table].
    #[arg(long, value_enum)]
    format: Option<Format>,

    /// Short for --format json.
    #[arg(long, conflicts_with = "format")]
    json: bool,

    /// Write the report to this file.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Show every row of a table, and all of each cell.
    #[arg(long)]
    all: bool,
}

impl OutputFlags {
    pub(super) fn to_file(path: PathBuf) -> Self {
        Self {
            output: Some(path),
            ..Self::default()
        }
    }

    fn file(&self) -> Option<&Path> {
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

    pub(super) fn write(&self, report: &dyn Report) -> anyhow::Result<()> {
        self.write_as(report, self.format())
    }

    /// For a list that another command reads: anywhere but on a terminal, the default is CSV.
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
        write_whole(
            self.file(),
            report::render(report, format, style)?.as_bytes(),
        )
    }
}

/// Writes to a file, or without one to standard output. A closed pipe is no error.
pub(super) fn write_whole(path: Option<&Path>, bytes: &[u8]) -> anyhow::Result<()> {
    let mut sink = Sink::open(path)?;
    sink.write(bytes)?;
    sink.finish()
}

pub(super) enum Sink {
    /// Standard output, a device or a named pipe.
    Stream(Box<dyn Write + Send>, String),
    File(NamedTempFile, PathBuf),
}

impl Sink {
    pub(super) fn open(path: Option<&Path>) -> anyhow::Result<Self> {
        let Some(path) = path.filter(|path| *path != Path::new("-")) else {
            return Ok(Self::Stream(
                Box::new(io::stdout()),
                "standard output".to_owned(),
            ));
        };
        Self::open_file(path).with_context(|| format!("cannot write {}", path.display()))
    }

    fn open_file(path: &Path) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        if path.starts_with("/dev") && !path.starts_with("/dev/shm")
            || existing.as_ref().is_some_and(|found| !found.is_file())
        {
            let stream = File::options().append(true).open(path)?;
            return Ok(Self::Stream(Box::new(stream), path.display().to_string()));
        }
        // Through a link, it is the file behind it that is replaced.
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let folder = path.parent().unwrap_or(Path::new("."));
        fs::metadata(folder)?;
        let create = |name: &Path| File::options().write(true).create_new(true).open(name);
        let file = tempfile::Builder::new()
            .prefix(".anyscope-")
            .make_in(folder, create)?;
        if let Some(existing) = existing {
            file.as_file().set_permissions(existing.permissions())?;
        }
        Ok(Self::File(file, path))
    }

    /// Returns false once the reader of a pipe has gone.
    pub(super) fn write(&mut self, bytes: &[u8]) -> anyhow::Result<bool> {
        let (result, name) = match self {
            Self::Stream(stream, name) => (
                stream.write_all(bytes).and_then(|()| stream.flush()),
                name.clone(),
            ),
            Self::File(file, path) => (
                file.as_file_mut().write_all(bytes),
                path.display().to_string(),
            ),
        };
        match result {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
            result => result
                .map(|()| true)
                .with_context(|| format!("cannot write {name}")),
        }
    }

    pub(super) fn finish(self) -> anyhow::Result<()> {
        let Self::File(file, path) = self else {
            return Ok(());
        };
        let moved = file
            .as_file()
            .sync_all()
            .and_then(|()| Ok(file.persist(&path)?));
        moved
            .map(drop)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    /// Keeps an unfinished result without replacing a finished one. Returns where it went.
    pub(super) fn finish_early(mut self) -> anyhow::Result<Option<PathBuf>> {
        let Self::File(_, path) = &mut self else {
            return Ok(None);
        };
        if fs::metadata(&*path).is_ok_and(|found| found.len() > 0) {
            path.as_mut_os_string().push(".partial");
        }
        let path = path.clone();
        self.finish().map(|()| Some(path))
    }
}
