//! What went wrong in an input, and where.

use std::{fmt, io};

/// Beyond this many, damaged records are only counted: the first few show the pattern.
const EXAMPLES: usize = 10;

/// An input that could not be read. It prints as `file:line: cause`.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{file}{}: {cause}", line.map_or_else(String::new, |line| format!(":{line}")))]
pub struct InputError {
    pub(crate) file: String,
    pub(crate) line: Option<u64>,
    pub(crate) cause: String,
}

impl InputError {
    pub(crate) fn new(file: &str, cause: impl fmt::Display) -> Self {
        Self {
            file: file.to_owned(),
            line: None,
            cause: cause.to_string(),
        }
    }

    pub(crate) fn at_offset(file: &str, text: &str, offset: usize, cause: &str) -> Self {
        let line_ends = text.bytes().take(offset).filter(|&byte| byte == b'\n');
        Self::at(file, line_ends.count() as u64 + 1, cause)
    }

    /// The TOML parser's complaint, at the line that it points to.
    pub(crate) fn in_toml(file: &str, text: &str, error: &toml::de::Error) -> Self {
        let offset = error.span().map_or(0, |span| span.start);
        Self::at_offset(file, text, offset, error.message().trim_end())
    }

    /// Adds what kind of file was wanted, for a user who may have named the wrong one.
    pub(crate) fn expecting(mut self, kind: &str) -> Self {
        self.cause = format!("{}; expected {kind}", self.cause);
        self
    }

    pub(crate) fn at(file: &str, line: u64, cause: impl fmt::Display) -> Self {
        Self {
            line: Some(line),
            ..Self::new(file, cause)
        }
    }
}

/// The damaged records of a run.
#[derive(Debug, Default)]
pub(crate) struct Skipped {
    pub(crate) count: usize,
    pub(crate) examples: Vec<InputError>,
}

impl Skipped {
    pub(crate) fn add(&mut self, error: InputError) {
        self.count += 1;
        if self.examples.len() < EXAMPLES {
            self.examples.push(error);
        }
    }

    /// Fails unless some record was usable. The error is then the first damaged record, or
    /// `empty()` if there were no records at all.
    pub(crate) fn unless_all(
        self,
        any_usable: bool,
        empty: impl FnOnce() -> InputError,
    ) -> Result<Self, InputError> {
        match self.examples.first() {
            _ if any_usable => Ok(self),
            Some(first) => Err(InputError {
                cause: format!("{}; nothing in the file is usable", first.cause),
                ..first.clone()
            }),
            None => Err(empty()),
        }
    }

    pub(crate) fn append(&mut self, other: Self) {
        self.count += other.count;
        let room = EXAMPLES - self.examples.len();
        self.examples.extend(other.examples.into_iter().take(room));
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut lines: Vec<_> = (self.examples.iter())
            .map(|error| format!("{error}; skipped"))
            .collect();
        if self.count > 1 {
            lines.push(format!("{} damaged records skipped in all", self.count));
        }
        lines
    }
}

/// Describes a read error in the middle of a stream.
pub(crate) fn cut_off(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => "the file is cut off here".to_owned(),
        _ => format!("the file cannot be read past here: {error}"),
    }
}
