//! `anyscope traffic switches`.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use anyhow::ensure;

use super::captures::{self, PortFlag};
use crate::cli::output::OutputFlags;
use crate::cli::{NamedPath, warn};
use crate::formats::wire::capture::Capture;
use crate::formats::wire::segment;
use crate::report::traffic::switches::SwitchReport;
use crate::traffic::switches::Switches;

/// Merge the nodes' captures by time, and count the clients that change node.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope traffic switches ams=ams.pcap syd=captures/syd")]
pub(super) struct Arguments {
    /// Captures or folders of them, of two nodes or more. Without NODE=, each argument is a node.
    #[arg(value_name = "[NODE=]CAPTURE", required = true)]
    captures: Vec<NamedPath>,

    #[command(flatten)]
    port: PortFlag,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let mut found = captures::find(&arguments.captures, |path| path.display().to_string())?;
    let nodes = Vec::from_iter(
        found
            .iter()
            .map(|one| one.node.clone())
            .collect::<BTreeSet<_>>(),
    );
    ensure!(
        nodes.len() > 1,
        "these captures are all of the node {}; give two or more as NODE=CAPTURE",
        nodes[0]
    );
    let node_of = |name: &String| nodes.partition_point(|node| node < name) as u32;
    // The next packet of each capture. A capture is opened only when its time comes.
    let mut next: BinaryHeap<_> = found
        .iter()
        .enumerate()
        .map(|(index, one)| Reverse((one.start, node_of(&one.node), index)))
        .collect();
    let (mut open, mut switches): (Vec<Option<Capture>>, _) =
        (found.iter().map(|_| None).collect(), Switches::default());
    while let Some(Reverse((_, node, index))) = next.pop() {
        let capture = match &mut open[index] {
            Some(capture) => capture,
            room => room.insert(found[index].open()?),
        };
        if let Some(frame) = capture.next()?
            && let Some(segment) = frame
                .packet()
                .and_then(|packet| segment::parse(&packet, frame.time, arguments.port.port))
        {
            switches.take(node, &segment);
        }
        match capture.peek()? {
            Some(time) => next.push(Reverse((time, node, index))),
            None => open[index]
                .take()
                .into_iter()
                .flat_map(|capture| capture.damage.examples)
                .for_each(|damage| warn(damage.to_string())),
        }
    }
    ensure!(
        switches.queries() > 0,
        "the captures have no query over UDP to port {}",
        arguments.port.port
    );
    arguments.output.write(&SwitchReport { switches, nodes })
}
