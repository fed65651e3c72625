//! Reads a TOML file key by key, so that every error names its line and its key.

use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::InputError;

/// The keys of one table that have not been read yet.
pub(crate) struct Keys<'a> {
    path: &'a Path,
    text: &'a str,
    /// Where the table starts in the text.
    start: usize,
    table: DeTable<'a>,
    /// The keys that were asked for, to list beside one that is unknown.
    known: Vec<&'static str>,
    /// What is wrong with the first named file that cannot be used.
    pub(crate) file_fault: Option<InputError>,
}

impl<'a> Keys<'a> {
    pub(crate) fn parse(path: &'a Path, text: &'a str) -> Result<Self, InputError> {
        let mut keys = Self {
            path,
            text,
            start: 0,
            table: DeTable::new(),
            known: Vec::new(),
            file_fault: None,
        };
        let table = DeTable::parse(text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = text
                .lines()
                .nth(keys.line_at(offset) - 1)
                .unwrap_or_default();
            // The value is not quoted, since it may be a secret.
            let key = line.split('=').next().unwrap_or_default().trim();
            keys.error_at(offset, key, error.message().trim_end())
        })?;
        keys.table = table.into_inner();
        Ok(keys)
    }

    fn line_at(&self, offset: usize) -> usize {
        1 + self
            .text
            .bytes()
            .take(offset)
            .filter(|&byte| byte == b'\n')
            .count()
    }

    fn error_at(&self, offset: usize, key: &str, cause: &str) -> InputError {
        InputError::at(
            &self.path.display().to_string(),
            self.line_at(offset) as u64,
            format!("{key}: {cause}"),
        )
    }

    /// The file and the line at which the table starts, for a warning that is given later.
    pub(crate) fn location(&self) -> String {
        format!("{}:{}", self.path.display(), self.line_at(self.start))
    }

    /// An error about a key that the table lacks.
    pub(crate) fn missing(&self, key: &str, advice: &str) -> InputError {
        self.wrong(key, &format!("is missing; {advice}"))
    }

    /// An error about a key that does not go with the rest of the table.
    pub(crate) fn wrong(&self, key: &str, cause: &str) -> InputError {
        self.error_at(self.start, key, cause)
    }

    fn take(&mut self, key: &'static str) -> Option<Spanned<DeValue<'a>>> {
        self.known.push(key);
        self.table.remove(key)
    }

    fn read<T, E: ToString>(
        &self,
        key: &str,
        value: &Spanned<DeValue<'a>>,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<T, InputError> {
        let parsed = match value.get_ref() {
            DeValue::String(text) => parse(text).map_err(|cause| cause.to_string()),
            DeValue::Array(_) | DeValue::Table(_) => Err("expected a single value".to_owned()),
            _ => parse(&self.text[value.span()]).map_err(|cause| cause.to_string()),
        };
        parsed.map_err(|cause| self.error_at(value.span().start, key, &cause))
    }

    /// A number or a boolean is parsed from its text, so it may stand with or without quotes.
    pub(crate) fn one<T, E: ToString>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>, InputError> {
        self.take(key)
            .map(|value| self.read(key, &value, parse))
            .transpose()
    }

    /// A list, or a single value.
    pub(crate) fn all<T, E: ToString>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Vec<T>, InputError> {
        let items = self.take_items(key);
        items
            .iter()
            .map(|item| self.read(key, item, &parse))
            .collect()
    }

    fn take_items(&mut self, key: &'static str) -> Vec<Spanned<DeValue<'a>>> {
        let Some(value) = self.take(key) else {
            return Vec::new();
        };
        match value.get_ref() {
            DeValue::Array(items) => items.iter().cloned().collect(),
            _ => vec![value],
        }
    }

    /// The folder that the file's paths are relative to.
    pub(crate) fn folder(&self) -> &'a Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// The paths under a key. A file that is missing or fails the check may be mended later, so that is no
    /// error, and goes into [`Self::file_fault`].
    pub(crate) fn files<T, E: ToString>(
        &mut self,
        key: &'static str,
        check: impl Fn(&Path) -> Result<T, E>,
    ) -> Result<Vec<PathBuf>, InputError> {
        let mut paths = Vec::new();
        for item in self.take_items(key) {
            let path = self.read(key, &item, |text| Ok::<_, String>(self.folder().join(text)))?;
            let cause = match path.metadata() {
                Ok(_) => check(&path).err().map(|cause| cause.to_string()),
                Err(error) => Some(format!("{}: {error}", path.display())),
            };
            let fault = cause.map(|cause| self.error_at(item.span().start, key, &cause));
            self.file_fault = self.file_fault.take().or(fault);
            paths.push(path);
        }
        Ok(paths)
    }

    /// Like [`Self::files`], for a key that takes one path.
    pub(crate) fn file<T, E: ToString>(
        &mut self,
        key: &'static str,
        check: impl Fn(&Path) -> Result<T, E>,
    ) -> Result<Option<PathBuf>, InputError> {
        let mut paths = self.files(key, check)?;
        if paths.len() > 1 {
            return Err(self.wrong(key, "expected a single value"));
        }
        Ok(paths.pop())
    }

    /// The tables written as `[[key]]`.
    pub(crate) fn tables(&mut self, key: &'static str) -> Result<Vec<Self>, InputError> {
        let Some(value) = self.take(key) else {
            return Ok(Vec::new());
        };
        let wrong = || {
            self.error_at(
                value.span().start,
                key,
                &format!("expected [[{key}]], with two brackets"),
            )
        };
        let DeValue::Array(items) = value.get_ref() else {
            return Err(wrong());
        };
        let open = |item: &Spanned<DeValue<'a>>| match item.get_ref() {
            DeValue::Table(table) => Ok(Self {
                start: item.span().start,
                table: table.clone(),
                known: Vec::new(),
                file_fault: None,
                ..*self
            }),
            _ => Err(wrong()),
        };
        items.iter().map(open).collect()
    }

    /// Fails on a key that was not asked for.
    pub(crate) fn refuse_others(&self) -> Result<(), InputError> {
        match self.table.keys().min_by_key(|key| key.span().start) {
            Some(key) => {
                let cause = format!(
                    "is an unknown key; the keys here are {}",
                    self.known.join(", ")
                );
                Err(self.error_at(key.span().start, key.get_ref(), &cause))
            }
            None => Ok(()),
        }
    }
}
