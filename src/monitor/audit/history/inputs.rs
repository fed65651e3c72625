//! Notes what has become of each file that a watch was given.

use std::collections::HashMap;

use rusqlite::params;

use super::History;
use crate::monitor::audit::source::{FileVersion, Input};

pub(in crate::monitor::audit) struct KnownInput {
    pub(in crate::monitor::audit) version: FileVersion,
    pub(in crate::monitor::audit) has_failed: bool,
    /// It has failed for a reason that may pass.
    pub(in crate::monitor::audit) may_pass: bool,
}

impl KnownInput {
    /// Whether it has the input's size, and no time to compare.
    pub(in crate::monitor::audit) fn is_undated_for(&self, input: &Input) -> bool {
        self.version.modified < 0 && self.version.bytes == input.version.bytes
    }
}

impl History {
    /// By name.
    pub(in crate::monitor::audit) fn inputs(
        &self,
        watch: &str,
    ) -> anyhow::Result<HashMap<String, KnownInput>> {
        let query =
            "SELECT name, bytes, modified, failure NOT NULL, may_pass FROM inputs WHERE watch = ?";
        let rows = self.rows(query, [watch], |row| {
            let known = KnownInput {
                version: FileVersion {
                    bytes: row.get(1)?,
                    modified: row.get(2)?,
                },
                has_failed: row.get(3)?,
                may_pass: row.get(4)?,
            };
            Ok((row.get(0)?, known))
        })?;
        Ok(rows.into_iter().collect())
    }

    /// Each name with its cause.
    pub(in crate::monitor::audit) fn failed_inputs(
        &self,
        watch: &str,
    ) -> anyhow::Result<Vec<(String, String)>> {
        let query = "SELECT name, failure FROM inputs WHERE watch = ? AND failure NOT NULL";
        self.rows(query, [watch], |row| Ok(row.try_into()?))
    }

    pub(in crate::monitor::audit) fn set_input(
        &self,
        watch: &str,
        input: &Input,
        failure: Option<&str>,
        may_pass: bool,
    ) -> anyhow::Result<()> {
        let FileVersion { bytes, modified } = input.version;
        self.change(
            "REPLACE INTO inputs VALUES (?, ?, ?, ?, ?, ?)",
            params![watch, input.name, bytes, modified, failure, may_pass],
        )
    }

    pub(in crate::monitor::audit) fn forget_input(
        &self,
        watch: &str,
        name: &str,
    ) -> anyhow::Result<()> {
        self.change(
            "DELETE FROM inputs WHERE watch = ? AND name = ?",
            [watch, name],
        )
    }
}
