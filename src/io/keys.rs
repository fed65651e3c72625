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
}

impl<'a> Keys<'a> {
    pub(crate) fn parse(path: &'a Path, text: &'a str) -> Result<Self, InputError> {
        let mut keys = Self {
            path,
            text,
            start: 0,
            table: DeTable::new(),
            known: Vec::new(),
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

    /// An error about a key that the table lacks.
    pub(crate) fn missing(&self, key: &str, advice: &str) -> InputError {
        self.error_at(self.start, key, &format!("is missing; {advice}"))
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
        let Some(value) = self.take(key) else {
            return Ok(Vec::new());
        };
        match value.get_ref() {
            DeValue::Array(items) => items
                .iter()
                .map(|item| self.read(key, item, &parse))
                .collect(),
            _ => Ok(vec![self.read(key, &value, parse)?]),
        }
    }

    /// The folder that the file's paths are relative to.
    pub(crate) fn folder(&self) -> &'a Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// A parser for the path of a file or folder that must exist.
    pub(crate) fn existing_path(&self) -> impl Fn(&str) -> Result<PathBuf, String> + use<'a> {
        let folder = self.folder();
        move |text| {
            let path = folder.join(text);
            match path.metadata() {
                Ok(_) => Ok(path),
                Err(error) => Err(format!("{}: {error}", path.display())),
            }
        }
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
