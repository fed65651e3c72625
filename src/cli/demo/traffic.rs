//! The demo of latency from traffic, on generated captures.

use std::path::Path;

use super::{run_command, show_command};
use crate::formats::traffic::generated;
use crate::io::sink::write_whole;

pub(super) fn run(folder: &Path) -> anyhow::Result<()> {
    let folder = std::path::absolute(folder)?;
    std::env::set_current_dir(&folder)?;
    write_whole(
        Some(Path::new("prefix2as.txt")),
        generated::origins().as_bytes(),
    )?;
    let mut captures = Vec::new();
    for (node, capture) in generated::captures() {
        write_whole(Some(Path::new(&format!("{node}.pcap"))), &capture)?;
        captures.push(format!("{node}={node}.pcap"));
    }
    let preface = "This traffic is generated, not measured. \
                   It is modelled on four cases in the paper \"Old but Gold\".\n";
    let extract = format!("traffic extract {} -o traffic", captures.join(" "));
    write_whole(
        None,
        format!("{preface}\n$ anyscope {extract}\n").as_bytes(),
    )?;
    run_command(&extract)?;
    show_command(
        "traffic latency traffic --asn prefix2as.txt",
        "latency.html",
    )?;
    run_command("traffic load traffic --asn prefix2as.txt -o load.html")?;
    let closing = format!(
        "\nThe reports on this generated traffic, with charts: latency.html and load.html in {}\n",
        folder.display()
    );
    write_whole(None, closing.as_bytes())
}
