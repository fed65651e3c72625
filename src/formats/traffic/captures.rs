//! Finds capture files and the node of each, and merges their packets by time.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::ensure;
use regex::Regex;
use tracing::{debug, warn};

use super::entrada;
use crate::formats::wire::capture::Capture;
use crate::formats::wire::copies::Copies;
use crate::formats::wire::segment;
use crate::io::InputError;
use crate::io::source::{Source, files_of};
use crate::model::{NodeIndex, Segment};

/// The node under which a capture is stored if nothing gives its node.
pub(crate) const UNNAMED_NODE: &str = "unnamed";

/// ENTRADA's files are named `{server}_{node}-{date}`.
static ENTRADA: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^[^_]+_(.+?)-\d{4}-?\d\d-?\d\d").expect("the pattern is valid"));

/// A capture or a folder of captures, and its node if the user named one.
pub(crate) struct CaptureInput {
    pub(crate) node: Option<String>,
    pub(crate) path: PathBuf,
}

impl CaptureInput {
    /// The node of one of this input's files: the user's choice, or else the one in its name.
    pub(crate) fn node_of(&self, file: &Path) -> Option<String> {
        let from_name = || Some(ENTRADA.captures(file.file_name()?.to_str()?)?[1].to_owned());
        self.node.clone().or_else(from_name)
    }
}

/// A capture of which only the first packet has been read.
pub(crate) struct CaptureFile {
    pub(crate) node: String,
    pub(crate) path: PathBuf,
    /// The time of its first packet, in nanoseconds since 1970.
    pub(crate) start_ns: u64,
    /// Whether it is a table of ENTRADA's, which holds queries in place of packets.
    pub(crate) is_table: bool,
    /// A pipe stays open, because it cannot be opened twice.
    pipe: Option<Capture>,
}

impl CaptureFile {
    pub(crate) fn new(node: String, path: PathBuf, source: Source) -> Result<Self, InputError> {
        if path.is_file() && entrada::may_be_one(&source) {
            return Ok(Self {
                node,
                path,
                start_ns: 0,
                is_table: true,
                pipe: None,
            });
        }
        let mut capture = Capture::new(source)?;
        let start_ns = capture.peek()?.unwrap_or(0);
        Ok(Self {
            node,
            start_ns,
            is_table: false,
            pipe: (!path.is_file()).then_some(capture),
            path,
        })
    }

    pub(crate) fn open(&mut self) -> Result<Capture, InputError> {
        match self.pipe.take() {
            Some(capture) => Ok(capture),
            None => Capture::new(Source::open_binary(&self.path)?),
        }
    }
}

/// Returns the captures in order of time. `default_node` names the node of an input that has none.
pub(crate) fn find(
    inputs: &[CaptureInput],
    default_node: impl Fn(&Path) -> String,
) -> anyhow::Result<Vec<CaptureFile>> {
    let mut files = Vec::new();
    for input in inputs {
        let count_before = files.len();
        let is_folder = input.path.is_dir();
        for path in files_of(&input.path)? {
            let source = Source::open_binary(&path)?;
            if is_folder && !source.is_capture() && !entrada::may_be_one(&source) {
                warn!("{}; passed over", source.unexpected("a packet capture"));
                continue;
            }
            let node = input
                .node_of(&path)
                .unwrap_or_else(|| default_node(&input.path));
            debug!("{}: is a capture of the node {node}", path.display());
            files.push(CaptureFile::new(node, path, source)?);
        }
        ensure!(
            files.len() > count_before,
            "{}: the folder has no capture",
            input.path.display()
        );
    }
    files.sort_by(|a, b| (a.start_ns, &a.node, &a.path).cmp(&(b.start_ns, &b.node, &b.path)));
    Ok(files)
}

/// The distinct nodes of these captures, sorted by name.
pub(crate) fn nodes(files: &[CaptureFile]) -> Vec<String> {
    let names = BTreeSet::from_iter(files.iter().map(|file| &file.node));
    names.into_iter().cloned().collect()
}

/// The next packet of one capture. The order of the fields is the order of merging.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct NextPacket {
    time_ns: u64,
    node: NodeIndex,
    file: usize,
}

/// Calls `each` with every segment to or from the ports, in order of time across all captures.
///
/// The node is an index into [`nodes`]. A capture is open only from its first packet to its last,
/// so that thousands of rotated files need few file descriptors.
pub(crate) fn merge(
    mut files: Vec<CaptureFile>,
    ports: &BTreeSet<u16>,
    mut each: impl FnMut(NodeIndex, &Segment<'_>),
) -> Result<(), InputError> {
    let nodes = nodes(&files);
    let first_packet = |(index, file): (usize, &CaptureFile)| {
        Reverse(NextPacket {
            time_ns: file.start_ns,
            node: NodeIndex::among(&nodes, &file.node),
            file: index,
        })
    };
    let mut queue: BinaryHeap<_> = files.iter().enumerate().map(first_packet).collect();
    let mut open: Vec<Option<Capture>> = files.iter().map(|_| None).collect();
    let mut copies = Vec::from_iter(nodes.iter().map(|_| Copies::default()));
    while let Some(Reverse(next)) = queue.pop() {
        let capture = match &mut open[next.file] {
            Some(capture) => capture,
            closed => closed.insert(files[next.file].open()?),
        };
        if let Some(frame) = capture.next()?
            && let Some(packet) = frame.packet()
            && let Some(segment) = ports
                .iter()
                .find_map(|&port| segment::parse(&packet, frame.time, port))
            && !copies[next.node].is_one(&frame, &packet)
        {
            each(next.node, &segment);
        }
        if let Some(time_ns) = capture.peek()? {
            queue.push(Reverse(NextPacket { time_ns, ..next }));
        } else {
            for damage in &capture.damage.examples {
                warn!("{damage}");
            }
            open[next.file] = None;
        }
    }
    Ok(())
}
