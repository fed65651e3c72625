//! Opens an input: a file, a folder or `-`, in any compression and Unicode encoding.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use encoding_rs_io::DecodeReaderBytesBuilder;
use tracing::debug;
use walkdir::{DirEntry, WalkDir};

use super::error::cut_off;
use super::line_ends::{LineEnds, line_too_long};
use super::sink::partial_path;
use super::text::decode;
use super::{InputError, Skipped};

/// Enough of a file to find its header, even below a long title.
const HEAD_BYTES: u64 = 64 << 10;

/// The limit for files that are read whole: lists and zones. The root zone is 2 MB.
const MAX_DOCUMENT_BYTES: u64 = 256 << 20;

/// A tree of YAML or TOML can take a hundred times its file's size. The largest site list is 200 kB.
const MAX_TREE_BYTES: u64 = 2 << 20;

/// A download may be compressed again in transit or in an archive; more layers suggest a
/// decompression bomb.
const MAX_COMPRESSION_LAYERS: usize = 3;

/// The memory that the xz decoder may use. It is above the 64 MiB dictionary of `xz -9`.
const MAX_XZ_MEMORY: u64 = 256 << 20;

/// Folders may hold folders, such as one a month.
const MAX_FOLDER_DEPTH: usize = 8;

type Stream = Box<dyn Read + Send>;

/// An opened input, decompressed, with UTF-16 turned into UTF-8 and no byte-order mark.
pub(crate) struct Source {
    pub(crate) name: String,
    /// The start of the content, read ahead so that its format can be found.
    head: Vec<u8>,
    rest: Stream,
}

impl Source {
    pub(crate) fn open(path: &Path) -> Result<Self, InputError> {
        Self::open_binary(path)?.decoded()
    }

    /// Opens and decompresses, but takes the content for bytes and not for text.
    pub(crate) fn open_binary(path: &Path) -> Result<Self, InputError> {
        if path == Path::new("-") {
            return Self::unpacked("standard input", io::stdin());
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| {
            let partial = partial_path(path);
            if error.kind() == io::ErrorKind::NotFound && partial.exists() {
                let cause = format!("{error}; an unfinished run is in {}", partial.display());
                return InputError::new(&name, cause);
            }
            InputError::new(&name, error)
        })?;
        Self::unpacked(&name, file)
    }

    pub(crate) fn new(name: &str, raw: impl Read + Send + 'static) -> Result<Self, InputError> {
        Self::unpacked(name, raw)?.decoded()
    }

    fn unpacked(name: &str, raw: impl Read + Send + 'static) -> Result<Self, InputError> {
        let fail = |error: io::Error| InputError::new(name, error);
        let mut source = Self::peek(name, Box::new(raw));
        for layer in 0.. {
            let Some(compression) = Compression::of(&source.head) else {
                break;
            };
            if layer == MAX_COMPRESSION_LAYERS {
                let cause = format!("compressed more than {MAX_COMPRESSION_LAYERS} times over");
                return Err(InputError::new(name, cause));
            }
            debug!("{name}: compressed with {compression:?}");
            source = Self::peek(
                name,
                compression.decompress(source.into_reader()).map_err(fail)?,
            );
        }
        Ok(source)
    }

    /// Takes the content for text: turns UTF-16 into UTF-8, and removes byte-order marks.
    pub(crate) fn decoded(self) -> Result<Self, InputError> {
        let name = &self.name.clone();
        let mut source = self;
        let fail = |error: io::Error| InputError::new(name, error);
        let utf16 = match source.head[..] {
            [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Some(encoding_rs::UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Some(encoding_rs::UTF_16BE),
            _ => None,
        };
        if let Some(encoding) = utf16 {
            debug!("{name}: encoded as {}", encoding.name());
            let mut decoder = DecodeReaderBytesBuilder::new();
            source = Self::peek(
                name,
                Box::new(decoder.encoding(utf16).build(source.into_reader())),
            );
        }
        while source.head.starts_with("\u{feff}".as_bytes()) {
            source.head.drain(..3);
        }
        // A file that cannot be read at all must give its error, and not pass for an empty one.
        if source.head.is_empty() {
            source.rest.read(&mut [0]).map_err(fail)?;
        }
        Ok(source)
    }

    /// Reads the head. A read error is held back until the bytes before it have been used.
    fn peek(name: &str, mut stream: Stream) -> Self {
        let mut head = Vec::new();
        let rest = match stream.by_ref().take(HEAD_BYTES).read_to_end(&mut head) {
            Ok(_) => stream,
            Err(error) => Box::new(FailingReader(error)),
        };
        Self {
            name: name.to_owned(),
            head,
            rest,
        }
    }

    pub(crate) fn head(&self) -> &[u8] {
        &self.head
    }

    /// Whether the content is JSON, even if its first line was cut. A target list that starts
    /// with `[::1]:53` is not taken for an array.
    pub(crate) fn is_json(&self) -> bool {
        let mut lines = self.head.trim_ascii_start().split(|&byte| byte == b'\n');
        let first = lines.next().unwrap_or_default().trim_ascii();
        let array = |rest: &[u8]| {
            matches!(
                rest.trim_ascii_start(),
                [] | [b'{' | b'[' | b']' | b'"', ..]
            )
        };
        first.starts_with(b"{")
            || first.strip_prefix(b"[").is_some_and(array)
            || lines.take(3).any(|line| line.starts_with(b"{\""))
    }

    /// Whether the content starts with the magic number of pcap or pcapng.
    pub(crate) fn is_capture(&self) -> bool {
        matches!(
            self.head[..],
            [0xd4 | 0x4d, 0xc3 | 0x3c, 0xb2, 0xa1, ..]
                | [0xa1, 0xb2, 0xc3 | 0x3c, ..]
                | [b'\n', b'\r', b'\r', b'\n', _, _, _, _, 0x1a | 0x4d, ..]
        )
    }

    /// Hands each line to `each`, however large the file. Returns the lines that it refused.
    pub(crate) fn read_lines(
        self,
        mut each: impl FnMut(&[u8]) -> Result<(), String>,
    ) -> Result<Skipped, InputError> {
        let name = self.name.clone();
        let mut reader = BufReader::with_capacity(1 << 16, LineEnds::new(self.into_reader()));
        let mut skipped = Skipped::default();
        let mut line = Vec::new();
        for number in 1.. {
            line.clear();
            match reader.read_until(b'\n', &mut line) {
                Ok(0) => break,
                Ok(_) => {
                    if let Err(cause) = each(line.trim_ascii()) {
                        skipped.add(InputError::at(&name, number, cause));
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {
                    return Err(line_too_long(&name, number));
                }
                Err(error) => {
                    skipped.add(InputError::at(&name, number, cut_off(&error)));
                    break;
                }
            }
        }
        Ok(skipped)
    }

    pub(crate) fn into_reader(self) -> impl BufRead + Send + 'static {
        BufReader::with_capacity(1 << 16, Cursor::new(self.head).chain(self.rest))
    }

    /// Reads all of a file that is parsed line by line.
    pub(crate) fn into_text(self) -> Result<String, InputError> {
        self.into_text_within(MAX_DOCUMENT_BYTES)
    }

    /// Reads all of a file that is parsed into a tree.
    pub(crate) fn into_short_text(self) -> Result<String, InputError> {
        self.into_text_within(MAX_TREE_BYTES)
    }

    fn into_text_within(self, limit: u64) -> Result<String, InputError> {
        let name = self.name.clone();
        let mut bytes = Vec::new();
        let mut limited = self.into_reader().take(limit + 1);
        (limited.read_to_end(&mut bytes)).map_err(|error| InputError::new(&name, error))?;
        if bytes.len() as u64 > limit {
            let cause = format!("larger than the limit of {} MiB", limit >> 20);
            return Err(InputError::new(&name, cause));
        }
        Ok(decode(&bytes).replace("\r\n", "\n").replace('\r', "\n"))
    }

    /// Says what the content looks like, for a message about a file of the wrong kind.
    pub(crate) fn looks_like(&self) -> String {
        let start = self.head.trim_ascii_start();
        let known = match start {
            [] => "an empty file",
            _ if self.is_capture() => "a packet capture",
            [b'P', b'A', b'R', b'1', ..] => "a Parquet file",
            [0x12, 0x05, ..] => "a warts file (convert it with sc_warts2json)",
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                "a spreadsheet or a zip archive (save it as CSV, or unpack it)"
            }
            _ if start.starts_with(b"- type: MESSAGE")
                || start.starts_with(b"-\n  type: MESSAGE") =>
            {
                "the YAML of dig (run it without +yaml)"
            }
            _ if start.starts_with(b"Mtr_Version,") => "the CSV of mtr (run it with -r or --json)",
            [b'<', ..] => "HTML or XML",
            _ if start.contains(&0) => "binary data",
            _ if self.is_json() => "JSON",
            _ => {
                let text = decode(start);
                let line: String = text.lines().take(1).flat_map(str::chars).take(60).collect();
                return format!("text that begins {line:?}");
            }
        };
        known.to_owned()
    }

    /// The error for a file of the wrong kind.
    pub(crate) fn unexpected(&self, expected: &str) -> InputError {
        let cause = format!("looks like {}; expected {expected}", self.looks_like());
        InputError::new(&self.name, cause)
    }
}

/// An input that has been looked at, and is to be read later. A file is closed meanwhile, since a process
/// may open only about a thousand.
pub(crate) struct Unread {
    path: PathBuf,
    pipe: Option<Source>,
}

impl Unread {
    pub(crate) fn new(path: PathBuf, source: Source) -> Self {
        Self {
            pipe: (!path.is_file()).then_some(source),
            path,
        }
    }

    pub(crate) fn open(self) -> Result<Source, InputError> {
        self.pipe.map_or_else(|| Source::open(&self.path), Ok)
    }
}

/// Gives the same error on every read.
struct FailingReader(io::Error);

impl Read for FailingReader {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::new(self.0.kind(), self.0.to_string()))
    }
}

#[derive(Debug)]
enum Compression {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
    Lz4,
}

impl Compression {
    fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Some(Self::Bzip2),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => Some(Self::Lz4),
            _ => None,
        }
    }

    /// Every decoder reads on through files that were joined with `cat`.
    fn decompress(self, packed: impl BufRead + Send + 'static) -> io::Result<Stream> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(packed)),
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(packed)),
            Self::Xz => {
                use liblzma::stream::{CONCATENATED, Stream};
                let stream = Stream::new_stream_decoder(MAX_XZ_MEMORY, CONCATENATED)?;
                Box::new(liblzma::bufread::XzDecoder::new_stream(packed, stream))
            }
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(packed)?),
            Self::Lz4 => Box::new(Lz4Frames(lz4_flex::frame::FrameDecoder::new(packed))),
        })
    }
}

/// The decoder reports the end of each frame as the end of the input.
struct Lz4Frames<R: BufRead>(lz4_flex::frame::FrameDecoder<R>);

impl<R: BufRead> Read for Lz4Frames<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.0.read(buffer)?;
            if count > 0 || buffer.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(count);
            }
        }
    }
}

/// The files that a path stands for, sorted. Hidden files in a folder are left out.
pub(crate) fn files_of(path: &Path) -> Result<Vec<PathBuf>, InputError> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let files = visible_files(path)?;
    if files.is_empty() {
        return Err(InputError::new(
            &path.display().to_string(),
            "the folder has no files",
        ));
    }
    debug!("{}: a folder of {} files", path.display(), files.len());
    Ok(files)
}

/// The files in a folder and below it, sorted.
pub(crate) fn visible_files(path: &Path) -> Result<Vec<PathBuf>, InputError> {
    let (files, errors) = walk(path);
    errors.into_iter().next().map_or(Ok(files), Err)
}

/// Like [`visible_files`], but it goes on past what cannot be listed, and returns those errors too.
pub(crate) fn walk(path: &Path) -> (Vec<PathBuf>, Vec<InputError>) {
    let mut errors = Vec::new();
    let mut fail =
        |at: &Path, cause: String| errors.push(InputError::new(&at.display().to_string(), cause));
    let is_visible = |entry: &DirEntry| entry.depth() == 0 || !is_hidden(entry.path());
    let mut files = Vec::new();
    let walk = WalkDir::new(path)
        .follow_links(true)
        .max_depth(MAX_FOLDER_DEPTH)
        .into_iter();
    for entry in walk.filter_entry(is_visible) {
        match entry {
            Ok(entry) if !entry.file_type().is_dir() => files.push(entry.into_path()),
            Ok(folder) if folder.depth() == MAX_FOLDER_DEPTH => {
                let cause = format!("folders are nested more than {MAX_FOLDER_DEPTH} deep");
                fail(folder.path(), cause);
            }
            Ok(_) => {}
            Err(error) => {
                let at = error.path().unwrap_or(path);
                match error.io_error() {
                    // A broken link is reported when it is opened, like any unreadable file.
                    Some(_) if at.is_symlink() && !at.exists() => {
                        files.extend(Some(at.to_owned()).filter(|link| !is_hidden(link)))
                    }
                    Some(cause) => fail(at, cause.to_string()),
                    None => fail(at, "links to a folder above it".to_owned()),
                }
            }
        }
    }
    files.sort();
    (files, errors)
}

fn is_hidden(path: &Path) -> bool {
    path.file_name()
        .is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}
