//! What one line of dig, kdig or drill is. The three print much the same, in slightly different words.

use std::net::IpAddr;

use crate::io::cells;

/// Words with which a tool says that it sent a query, and no reply came.
const NO_REPLY: [&str; 7] = [
    "timed out",
    "connection refused",
    "host unreachable",
    "connection reset",
    "end of file",
    "response timeout",
    "can't connect",
];

/// Lines that say nothing of the reply's content.
const REMARKS: [&str; 12] = [
    ";; global options",
    ";; Got answer",
    ";; Sending",
    ";; QUERY SIZE",
    ";; Sent ",
    ";; To ",
    ";; WARNING",
    ";; Warning",
    ";; Truncated",
    ";; BADCOOKIE",
    ";; TLS session",
    ";; Version:",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::formats::observations) enum Tool {
    Dig,
    Kdig,
    Drill,
}

impl Tool {
    pub(in crate::formats::observations) fn name(self) -> &'static str {
        ["dig", "kdig", "drill"][self as usize]
    }
}

/// The lines that end a reply. A tool prints all of them, or none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Statistic {
    Rtt,
    Server,
    Time,
    Size,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Section {
    Question,
    Answer,
    Authority,
    Additional,
    /// EDNS or TSIG.
    Pseudo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Line<'t> {
    Blank,
    /// dig's repetition of its command.
    Banner(&'t str),
    /// What follows that.
    ServerCount,
    Remark,
    /// One attempt that failed.
    Failure {
        server: Option<IpAddr>,
        was_sent: bool,
        over_tcp: bool,
    },
    GiveUp,
    Header {
        tool: Tool,
        status: &'t str,
    },
    Flags(&'t str),
    Heading(Section),
    Edns,
    Nsid(&'t str),
    Statistic(Statistic, &'t str),
    /// A question or an EDNS option, without its semicolons.
    Comment(&'t str),
    /// A record, or something that the tool did not print.
    Other(&'t str),
}

/// The address at the start of a text, as in `192.0.2.53#53` or `192.0.2.53@53(UDP)`.
pub(super) fn leading_address(text: &str) -> Option<IpAddr> {
    let word = text.trim_start().split(['#', '@', ' ', '(']).next()?;
    cells::address(word).ok()
}

fn failure(text: &str) -> Option<Line<'_>> {
    let starts = [
        ";; communications error to ",
        ";; Connection to ",
        ";; UDP setup with ",
        ";; WARNING: response timeout for ",
        ";; WARNING: can't connect to ",
        ";; WARNING: can't send query to ",
    ];
    let rest = starts.iter().find_map(|start| text.strip_prefix(start))?;
    Some(Line::Failure {
        server: leading_address(rest),
        was_sent: NO_REPLY.iter().any(|words| text.contains(words)),
        over_tcp: text.starts_with(";; Connection to") || text.contains("(TCP)"),
    })
}

fn header(text: &str) -> Option<Line<'_>> {
    let rest = text.strip_prefix(";; ->>HEADER<<-")?;
    let labels = [
        (Tool::Dig, ", status: "),
        (Tool::Kdig, "; status: "),
        (Tool::Drill, ", rcode: "),
    ];
    let found = labels
        .iter()
        .find_map(|&(tool, label)| Some((tool, rest.split_once(label)?.1)));
    let (tool, status) = found.unwrap_or((Tool::Dig, ""));
    Some(Line::Header {
        tool,
        status: status.split([',', ';']).next()?,
    })
}

fn heading(text: &str) -> Option<Line<'_>> {
    let name = text.strip_prefix(";; ")?.strip_suffix("SECTION:")?;
    Some(Line::Heading(match name {
        "QUESTION " => Section::Question,
        "ANSWER " => Section::Answer,
        "AUTHORITY " => Section::Authority,
        "ADDITIONAL " => Section::Additional,
        _ => Section::Pseudo,
    }))
}

fn statistic(text: &str) -> Option<Line<'_>> {
    let labels = [
        (";; Query time: ", Statistic::Rtt),
        (";; SERVER: ", Statistic::Server),
        (";; From ", Statistic::Server),
        (";; WHEN: ", Statistic::Time),
        (";; Time ", Statistic::Time),
        (";; MSG SIZE", Statistic::Size),
        (";; Received ", Statistic::Size),
    ];
    labels
        .iter()
        .find_map(|&(label, kind)| Some(Line::Statistic(kind, text.strip_prefix(label)?.trim())))
}

impl<'t> Line<'t> {
    pub(super) fn of(text: &'t str) -> Self {
        let text = text.trim();
        let starts_with = |starts: &[&str]| starts.iter().any(|start| text.starts_with(start));
        let comment = text.trim_start_matches(';').trim_start();
        let special = [failure, header, heading, statistic];
        match text {
            "" => Self::Blank,
            _ if !text.starts_with(';') => Self::Other(text),
            _ if let Some(line) = special.iter().find_map(|read| read(text)) => line,
            _ if text.starts_with("; <<>> DiG") => Self::Banner(text),
            _ if text.starts_with("; (") && text.ends_with("found)") => Self::ServerCount,
            _ if starts_with(&[
                ";; no servers could",
                ";; connection timed out",
                ";; ERROR: failed to query",
            ]) =>
            {
                Self::GiveUp
            }
            _ if starts_with(&[";; flags:", ";; Flags:"]) => {
                Self::Flags(&text[";; flags:".len()..])
            }
            _ if comment.starts_with("EDNS: ") => Self::Edns,
            _ if let Some(hex) = comment.strip_prefix("NSID:") => Self::Nsid(hex),
            _ if starts_with(&REMARKS) => Self::Remark,
            _ => Self::Comment(comment),
        }
    }

    /// With `+qr` and the like, the query is printed too, and lacks this flag.
    pub(super) fn marks_reply(self) -> bool {
        matches!(self, Self::Flags(text) if has_flag(text, "qr"))
    }
}

pub(super) fn has_flag(flags: &str, flag: &str) -> bool {
    let mut words = flags
        .split(';')
        .next()
        .unwrap_or_default()
        .split_whitespace();
    words.any(|word| word == flag)
}
