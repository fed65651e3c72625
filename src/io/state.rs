//! Small JSON files that a command keeps for its next run. Each has a version.

use std::path::Path;
use std::{fs, io};

use anyhow::{Context, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::sink::write_whole;

pub(crate) fn write(path: &Path, version: u32, content: &impl Serialize) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Versioned<T> {
        version: u32,
        #[serde(flatten)]
        content: T,
    }
    write_whole(
        Some(path),
        &serde_json::to_vec(&Versioned { version, content })?,
    )
}

/// Returns `None` if there is no such file. `T` must read every version up to `version`. A later one is an error.
pub(crate) fn read<T: DeserializeOwned>(path: &Path, version: u32) -> anyhow::Result<Option<T>> {
    #[derive(Deserialize)]
    struct Head {
        version: u32,
    }
    let name = || path.display().to_string();
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.with_context(name)?,
    };
    let found = serde_json::from_slice::<Head>(&bytes)
        .with_context(name)?
        .version;
    ensure!(
        (1..=version).contains(&found),
        "{}: has version {found}, and this anyscope knows {version}",
        name()
    );
    serde_json::from_slice(&bytes).map(Some).with_context(name)
}
