//! The report of `traffic extract`: what each capture gave.

use serde::Serialize;
use serde_json::{Value, json};

use crate::model::{Time, grouped, plural};
use crate::render::{Cell, Medium, Page, Part, Report, Table};
use crate::traffic::tracker::Totals;

/// What storing a capture did to the folder.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum CaptureOutcome {
    Added,
    /// The folder had these packets or some of them, and now has them from this capture.
    Replaced,
    /// The folder has these packets from a longer capture.
    Known,
    /// The capture has no DNS packet.
    Empty,
}

impl CaptureOutcome {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Added => "added",
            Self::Replaced => "replaced",
            Self::Known => "known",
            Self::Empty => "empty",
        }
    }
}

#[derive(Serialize)]
pub(crate) struct CaptureSummary {
    pub(crate) file: String,
    pub(crate) node: String,
    pub(crate) port: u16,
    pub(crate) result: CaptureOutcome,
    pub(crate) packets: u64,
    pub(crate) start: Option<Time>,
    pub(crate) end: Option<Time>,
    pub(crate) queries: u64,
    #[serde(flatten)]
    pub(crate) totals: Totals,
    pub(crate) taken_at_client: bool,
    pub(crate) is_cut_off: bool,
    /// Its id in the folder.
    #[serde(skip)]
    pub(crate) id: String,
    /// The ids of the captures that it replaced.
    #[serde(skip)]
    pub(crate) replaces: Vec<String>,
}

impl CaptureSummary {
    pub(crate) fn warnings(&self) -> Vec<String> {
        let totals = &self.totals;
        let mut warnings = Vec::new();
        let mut warn = |text: &str| warnings.push(format!("{}: {text}", self.file));
        if self.result == CaptureOutcome::Empty {
            warn("has no DNS packet; if the server does not use port 53, give --port");
        }
        if self.taken_at_client {
            warn(
                "was taken at the client: the round trip lies between SYN and SYN-ACK. \
                 It gives no samples, and its counts are that client's",
            );
        }
        if totals.repeated_handshakes > totals.samples.max(10) {
            warn(&format!(
                "{} had a repeated packet; a mirror port may have sent every packet twice, \
                 and then the counts are doubled",
                plural(totals.repeated_handshakes as usize, "handshake")
            ));
        }
        if totals.copies > 0 {
            warn(&format!(
                "has {} from several interfaces, and each counts once",
                plural(totals.copies as usize, "packet")
            ));
        }
        if totals.untimed_handshakes > 0 {
            warn(&format!(
                "the RTT is zero in {}, as in a capture that was rebuilt from C-DNS; they give no \
                 samples",
                plural(totals.untimed_handshakes as usize, "handshake")
            ));
        }
        if totals.encrypted_packets > 0 {
            warn(
                "has encrypted traffic. Its TCP handshakes give samples, but its queries cannot be counted",
            );
        }
        let directions = [totals.packets_to_clients, totals.packets_from_clients];
        if directions.contains(&0) && directions.iter().sum::<u64>() >= 20 {
            warn("has only one direction, and so no samples; join a tap's two files with mergecap");
        }
        if !self.taken_at_client && totals.client_side_handshakes > totals.samples / 10 {
            warn(&format!(
                "this host itself opened {}. They give no samples, but its own queries are counted",
                plural(totals.client_side_handshakes as usize, "connection")
            ));
        }
        if totals.forgotten_handshakes > 0 {
            warn(&format!(
                "a SYN flood evicted {} within a second, so clients with a high RTT may lack \
                 samples",
                plural(totals.forgotten_handshakes as usize, "handshake")
            ));
        }
        if totals.unread_replies > 0 {
            warn(&format!(
                "the snap length cuts off the response code of {}, which do not count as good \
                 replies; 128 bytes are enough for UDP, and TCP needs whole packets",
                plural(totals.unread_replies as usize, "reply")
            ));
        }
        warnings
    }
}

pub(crate) struct ExtractReport(pub(crate) Vec<CaptureSummary>);

impl ExtractReport {
    /// Sums a count over the captures that are still in the folder at the end.
    fn sum(&self, count: impl Fn(&CaptureSummary) -> u64) -> usize {
        let mut stored = std::collections::HashMap::new();
        for capture in self
            .0
            .iter()
            .filter(|capture| capture.result != CaptureOutcome::Known)
        {
            for id in &capture.replaces {
                stored.remove(&(&capture.node, id));
            }
            stored.insert((&capture.node, &capture.id), count(capture));
        }
        stored.values().sum::<u64>() as usize
    }
}

impl Report for ExtractReport {
    fn json(&self) -> Value {
        json!({
            "samples": self.sum(|one| one.totals.samples),
            "queries": self.sum(|one| one.queries),
            "captures": self.0,
        })
    }

    fn rows(&self) -> Table {
        let row = |one: &CaptureSummary| {
            let result = Cell::text(one.result.name());
            let counts = [
                one.totals.samples,
                one.queries,
                one.totals.replies,
                one.packets,
                one.totals.repeated_handshakes,
            ]
            .map(|count| Cell::count(count as usize));
            [Cell::text(&one.file), Cell::text(&one.node), result]
                .into_iter()
                .chain(counts)
                .chain([Cell::maybe(one.start)])
                .collect()
        };
        Table::new(
            &[
                "file", "node", "result", "samples", "queries", "replies", "packets", "repeats",
                "start",
            ],
            self.0.iter().map(row),
        )
    }

    fn page(&self, _: Medium) -> Page {
        let mut headline = format!(
            "{} gave {} and {}.",
            plural(self.0.len(), "capture"),
            plural(self.sum(|one| one.totals.samples), "sample"),
            plural(self.sum(|one| one.queries), "query")
        );
        let again = self
            .0
            .iter()
            .filter(|one| matches!(one.result, CaptureOutcome::Replaced | CaptureOutcome::Known))
            .count();
        if again > 0 {
            headline += &format!(
                " The folder had the packets of {} already, and counts them once.",
                grouped(again)
            );
        }
        Page {
            title: "captures".to_owned(),
            headline,
            parts: vec![Part::Table(self.rows())],
        }
    }
}
