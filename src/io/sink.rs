//! Where results go: standard output, or a file that is replaced only when it is complete.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use tempfile::{NamedTempFile, TempPath};

use super::compressor::{Codec, Compressor};

/// Makes a folder, and keeps other processes of ours out of it for as long as the result lives.
pub(crate) fn lock_folder(folder: &Path) -> anyhow::Result<File> {
    let open = || fs::create_dir_all(folder).and_then(|()| File::create(folder.join(".lock")));
    let lock =
        open().with_context(|| format!("cannot write to the folder {}", folder.display()))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(fs::TryLockError::WouldBlock) => {
            anyhow::bail!("another anyscope is using the folder {}", folder.display())
        }
        Err(error) => Err(error).with_context(|| format!("cannot lock {}", folder.display())),
    }
}

/// Writes to a file, or without one to standard output. A closed pipe is no error.
pub(crate) fn write_whole(path: Option<&Path>, bytes: &[u8]) -> anyhow::Result<()> {
    let mut sink = Sink::open(path)?;
    sink.write(bytes)?;
    sink.finish()
}

/// The context of an error in writing an output, by which a caller tells it from an error in what it read.
#[derive(Debug, thiserror::Error)]
#[error("cannot write {0}")]
pub(crate) struct WriteError(String);

/// An output. It is compressed if its name ends in `.gz` or `.zst`.
pub(crate) struct Sink {
    name: String,
    writer: Writer,
    /// `None` for standard output, a device or a named pipe.
    draft: Option<Draft>,
}

enum Writer {
    Plain(Box<dyn Write + Send>),
    Compressed(Compressor),
}

/// The file that is being written, until it takes the place of the one that the user named.
struct Draft {
    file: NamedTempFile,
    destination: PathBuf,
    /// It holds measurements, which are worth keeping even if the run fails.
    is_visible: bool,
}

/// How many unfinished runs may lie beside one output.
const MAX_PARTIAL_FILES: usize = 1000;

/// Where an unfinished run of records goes.
pub(super) fn partial_path(path: &Path) -> PathBuf {
    path.with_added_extension("partial")
}

impl Draft {
    fn create(destination: PathBuf, is_visible: bool) -> io::Result<Self> {
        let folder = destination.parent().unwrap_or(Path::new("."));
        fs::metadata(folder)?;
        let create = |name: &Path| File::options().write(true).create_new(true).open(name);
        let file = if is_visible {
            let numbered = (2..MAX_PARTIAL_FILES)
                .map(|number| partial_path(&destination.with_added_extension(number.to_string())));
            let mut names = [partial_path(&destination)].into_iter().chain(numbered);
            let name = names.find(|name| !name.exists());
            let name = name.ok_or_else(|| io::Error::other("too many .partial files"))?;
            NamedTempFile::from_parts(create(&name)?, TempPath::try_from_path(name)?)
        } else {
            let mut builder = tempfile::Builder::new();
            builder.prefix(".anyscope-").make_in(folder, create)?
        };
        Ok(Self {
            file,
            destination,
            is_visible,
        })
    }

    fn put_in_place(self) -> io::Result<()> {
        self.file.as_file().sync_all()?;
        self.file.persist(&self.destination)?;
        Ok(())
    }
}

impl Sink {
    /// Opens an output that is of no use unless it is whole, such as a report.
    pub(crate) fn open(path: Option<&Path>) -> anyhow::Result<Self> {
        Self::open_as(path, false)
    }

    /// Opens an output for measurements. Until it is finished it is named `FILE.partial`, so that a
    /// run that is killed leaves what it had, and nobody takes that for a whole run.
    pub(crate) fn open_for_records(path: Option<&Path>) -> anyhow::Result<Self> {
        Self::open_as(path, true)
    }

    fn open_as(path: Option<&Path>, is_visible: bool) -> anyhow::Result<Self> {
        let Some(path) = path.filter(|path| *path != Path::new("-")) else {
            return Ok(Self {
                name: "standard output".to_owned(),
                writer: Writer::Plain(Box::new(io::stdout())),
                draft: None,
            });
        };
        Self::open_file(path, is_visible).with_context(|| WriteError(path.display().to_string()))
    }

    fn open_file(path: &Path, is_visible: bool) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        let is_stream = path.starts_with("/dev") && !path.starts_with("/dev/shm")
            || existing.as_ref().is_some_and(|found| !found.is_file());
        let (file, draft) = if is_stream {
            (File::options().append(true).open(path)?, None)
        } else {
            // Through a link, it is the file behind it that is replaced.
            let destination = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
            let draft = Draft::create(destination, is_visible)?;
            let file = draft.file.as_file().try_clone()?;
            if let Some(existing) = existing {
                file.set_permissions(existing.permissions())?;
            }
            (file, Some(draft))
        };
        let writer = match Codec::for_name(path) {
            Some(codec) => Writer::Compressed(Compressor::start(codec, file)),
            None => Writer::Plain(Box::new(file)),
        };
        Ok(Self {
            name: path.display().to_string(),
            writer,
            draft,
        })
    }

    pub(crate) fn is_file(&self) -> bool {
        self.draft.is_some()
    }

    /// Returns false once the reader of a pipe has gone.
    pub(crate) fn write(&mut self, bytes: &[u8]) -> anyhow::Result<bool> {
        let result = match &mut self.writer {
            Writer::Plain(stream) => stream.write_all(bytes).and_then(|()| stream.flush()),
            Writer::Compressed(compressor) => compressor.write(bytes),
        };
        if let Some(draft) = self.draft.as_mut().filter(|_| !bytes.is_empty()) {
            draft.file.disable_cleanup(draft.is_visible);
        }
        self.unless_pipe_closed(result)
    }

    pub(crate) fn copy_from(&mut self, mut source: impl io::Read) -> anyhow::Result<()> {
        let mut buffer = vec![0; 1 << 20];
        loop {
            let length = source.read(&mut buffer)?;
            if length == 0 || !self.write(&buffer[..length])? {
                return Ok(());
            }
        }
    }

    fn unless_pipe_closed(&self, result: io::Result<()>) -> anyhow::Result<bool> {
        match result {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
            Err(error) => Err(error).with_context(|| WriteError(self.name.clone())),
        }
    }

    /// Puts what has been written so far in the file's place, and writes on there.
    pub(crate) fn reveal(mut self) -> anyhow::Result<Self> {
        let result = self.draft.take().map_or(Ok(()), Draft::put_in_place);
        self.unless_pipe_closed(result)?;
        Ok(self)
    }

    pub(crate) fn finish(mut self) -> anyhow::Result<()> {
        if let Writer::Compressed(compressor) = &mut self.writer {
            let result = compressor.finish();
            self.unless_pipe_closed(result)?;
        }
        self.reveal().map(drop)
    }

    /// Keeps an unfinished result without replacing a finished one. Returns where it went.
    pub(crate) fn finish_early(mut self) -> anyhow::Result<Option<PathBuf>> {
        let kept = self.draft.as_mut().map(|draft| {
            if fs::metadata(&draft.destination).is_ok_and(|found| found.len() > 0) {
                draft.destination = partial_path(&draft.destination);
            }
            draft.destination.clone()
        });
        self.finish().map(|()| kept)
    }
}
