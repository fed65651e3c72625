//! The report of `traffic extract`: what each capture gave.

use serde::Serialize;
use serde_json::{Value, json};

use crate::model::{Time, grouped, plural};
use crate::render::{Cell, Medium, Page, Part, Report, Table};
use crate::traffic::tracker::Totals;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Fate {
    Added,
    /// The folder had these packets or some of them, and now has them from this capture.
    Replaced,
    /// The folder has these packets from a longer capture.
    Known,
    /// It has no DNS.
    Empty,
}

#[derive(Serialize)]
pub(crate) struct Extracted {
    pub(crate) file: String,
    pub(crate) node: String,
    pub(crate) result: Fate,
    pub(crate) packets: u64,
    pub(crate) start: Option<Time>,
    pub(crate) end: Option<Time>,
    pub(crate) queries: u64,
    #[serde(flatten)]
    pub(crate) totals: Totals,
    pub(crate) taken_at_client: bool,
    pub(crate) is_cut_off: bool,
    /// Its name in the folder, and those of the captures that it took the place of.
    #[serde(skip)]
    pub(crate) id: String,
    #[serde(skip)]
    pub(crate) replaces: Vec<String>,
}

impl Extracted {
    pub(crate) fn warnings(&self) -> Vec<String> {
        let (totals, handshakes) = (&self.totals, |count: u64| {
            plural(count as usize, "handshake")
        });
        let warnings = [
            (self.result == Fate::Empty, "has no DNS packet; --port names another port than 53".to_owned()),
            (self.taken_at_client, "was taken at the client: the round trip lies between SYN and SYN-ACK. It gives no samples, and its counts are that client's".to_owned()),
            (
                totals.repeated_handshakes > totals.samples.max(10),
                format!("{} had a repeated packet; `tcpdump -i any` may have seen every packet twice, and then the counts are doubled", handshakes(totals.repeated_handshakes)),
            ),
            (totals.packets.contains(&0) && totals.packets[0] + totals.packets[1] >= 20, "has only one direction, and so no samples; join a tap's two files with mergecap".to_owned()),
            (!self.taken_at_client && totals.client_side_handshakes > totals.samples / 10, format!("this host itself opened {}. They give no samples, but its own queries are counted", plural(totals.client_side_handshakes as usize, "connection"))),
            (totals.forgotten_handshakes > 0, format!("a flood pushed out {} within a second, so slow clients may lack samples", handshakes(totals.forgotten_handshakes))),
            (totals.unread_replies > 0, format!("the snap length hides the code of {}, which do not count as good; 128 bytes are enough for UDP, and TCP needs whole packets", plural(totals.unread_replies as usize, "reply"))),
        ];
        warnings
            .into_iter()
            .filter(|warning| warning.0)
            .map(|warning| format!("{}: {}", self.file, warning.1))
            .collect()
    }
}

pub(crate) struct ExtractReport(pub(crate) Vec<Extracted>);

impl ExtractReport {
    /// Over the captures that are still in the folder at the end.
    fn sum(&self, count: impl Fn(&Extracted) -> u64) -> usize {
        let mut stored = std::collections::HashMap::new();
        for capture in self
            .0
            .iter()
            .filter(|capture| capture.result != Fate::Known)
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
        json!({"samples": self.sum(|one| one.totals.samples), "queries": self.sum(|one| one.queries), "captures": self.0})
    }

    fn rows(&self) -> Table {
        let row = |one: &Extracted| {
            let result = Cell::text(["added", "replaced", "known", "empty"][one.result as usize]);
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
            .filter(|one| matches!(one.result, Fate::Replaced | Fate::Known))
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
