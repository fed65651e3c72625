//! Where results go: standard output, or a file that is replaced only when it is complete.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use tempfile::NamedTempFile;

/// Makes a folder, and keeps other processes of ours out of it for as long as the result lives.
pub(crate) fn lock_folder(folder: &Path) -> anyhow::Result<File> {
    let open = || fs::create_dir_all(folder).and_then(|()| File::create(folder.join(".lock")));
    let lock =
        open().with_context(|| format!("cannot write to the folder {}", folder.display()))?;
    lock.try_lock()
        .with_context(|| format!("another anyscope is using {}", folder.display()))?;
    Ok(lock)
}

/// Writes to a file, or without one to standard output. A closed pipe is no error.
pub(crate) fn write_whole(path: Option<&Path>, bytes: &[u8]) -> anyhow::Result<()> {
    let mut sink = Sink::open(path)?;
    sink.write(bytes)?;
    sink.finish()
}

pub(crate) enum Sink {
    /// Standard output, a device or a named pipe.
    Stream(Box<dyn Write + Send>, String),
    File(NamedTempFile, PathBuf),
}

impl Sink {
    pub(crate) fn open(path: Option<&Path>) -> anyhow::Result<Self> {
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
    pub(crate) fn write(&mut self, bytes: &[u8]) -> anyhow::Result<bool> {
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

    /// Puts what has been written so far in the file's place, and writes on there.
    pub(crate) fn reveal(self) -> anyhow::Result<Self> {
        let Self::File(file, path) = self else {
            return Ok(self);
        };
        let name = path.display().to_string();
        Ok(Self::Stream(
            Box::new(
                file.persist(&path)
                    .with_context(|| format!("cannot write {name}"))?,
            ),
            name,
        ))
    }

    pub(crate) fn finish(self) -> anyhow::Result<()> {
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
    pub(crate) fn finish_early(mut self) -> anyhow::Result<Option<PathBuf>> {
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
