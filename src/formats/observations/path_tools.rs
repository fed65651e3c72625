//! What traceroute, Windows' tracert and mtr print, and the JSON of mtr.

use std::net::IpAddr;

use serde_json::Value;

use crate::io::cells;
use crate::model::{Hop, HopKind, Pairing, Rtt, Time, Trace, quoted};

const NEEDS_ADDRESSES: &str =
    "mtr gave a name and no address; give it an address, and run it with -n or -b";

/// Without `-w`, mtr cuts a host off to end before this column.
const MTR_NARROW_WIDTH: usize = 33;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tool {
    Traceroute,
    Tracert,
    Mtr,
}

impl Tool {
    /// The tool whose output starts with this line.
    pub(super) fn starting_with(line: &str) -> Option<Self> {
        let line = line.trim_start();
        let starts = |starts: &[&str]| starts.iter().any(|start| line.starts_with(start));
        if starts(&["traceroute to ", "traceroute6 to "]) {
            Some(Self::Traceroute)
        } else if starts(&["Tracing route to "]) {
            Some(Self::Tracert)
        } else {
            starts(&["Start: ", "HOST: "]).then_some(Self::Mtr)
        }
    }

    pub(super) fn name(self) -> &'static str {
        ["traceroute", "tracert", "mtr"][self as usize]
    }
}

pub(super) fn hop(ttl: u8, from: Option<IpAddr>, rtt_ms: Option<f64>) -> Hop {
    Hop {
        ttl,
        kind: from.map_or(HopKind::Silence, |_| HopKind::TimeExceeded),
        from,
        rtt: rtt_ms.and_then(Rtt::from_ms),
    }
}

/// The address in brackets, as in `name (192.0.2.1)` or `name [192.0.2.1]`, or else the whole text.
fn address_in(text: &str) -> Option<IpAddr> {
    let inner = match text.split_once(['(', '[']) {
        Some((_, rest)) => rest.split_once([')', ']'])?.0,
        None => text,
    };
    cells::address(inner).ok()
}

/// The address and the name in `name (192.0.2.1)`.
fn named_address<'t>(name: &'t str, address: &str) -> Option<(IpAddr, &'t str)> {
    Some((
        address_in(address).filter(|_| address.starts_with(['(', '[']))?,
        name,
    ))
}

/// The hops of one trace, as far as they have been read.
#[derive(Default)]
struct Path<'t> {
    hops: Vec<Hop>,
    names: Vec<(IpAddr, &'t str)>,
    ttl: Option<u8>,
    doubts: Vec<String>,
}

impl<'t> Path<'t> {
    fn start_hop(&mut self, ttl: u8) {
        if self
            .ttl
            .replace(ttl)
            .map_or(ttl != 1, |last| last.checked_add(1) != Some(ttl))
        {
            self.doubts
                .push("its hops are not numbered from 1 without a gap".to_owned());
        }
    }

    fn pass_over(&mut self, line: &str) {
        self.doubts.push(format!(
            "it has lines that are passed over, such as {}",
            quoted(line.trim())
        ));
    }

    fn add_names(&mut self, words: &[&'t str]) {
        let pairs = words.windows(2);
        self.names
            .extend(pairs.filter_map(|pair| named_address(pair[0], pair[1])));
    }

    /// Linux and BSD name a responder before its times.
    fn add_traceroute_hop(&mut self, ttl: u8, words: &[&str]) {
        let mut from = None;
        for (index, word) in words.iter().enumerate() {
            match (*word, words.get(index + 1)) {
                ("*", _) => self.hops.push(hop(ttl, None, None)),
                (rtt, Some(&"ms")) => self.hops.push(hop(ttl, from, cells::number(rtt).ok())),
                (flag, _) if flag.starts_with('!') => self.mark_unreachable(),
                _ => from = address_in(word).or(from),
            }
        }
    }

    /// Windows names it after them, and rounds them down.
    fn add_tracert_hop(&mut self, ttl: u8, words: &[&str]) {
        let from = words.iter().rev().find_map(|word| address_in(word));
        for (index, word) in words.iter().enumerate() {
            match (*word, words.get(index + 1)) {
                ("*", _) => self.hops.push(hop(ttl, None, None)),
                ("<1", _) => self.hops.push(hop(ttl, from, Some(1.0))),
                (rtt, Some(&"ms")) => {
                    self.hops
                        .push(hop(ttl, from, cells::number(rtt).ok().map(|ms| ms + 1.0)))
                }
                ("reports:", _) => {
                    self.hops.push(hop(ttl, from, None));
                    self.mark_unreachable();
                }
                _ => {}
            }
        }
    }

    fn mark_unreachable(&mut self) {
        if let Some(last) = self.hops.last_mut() {
            last.kind = HopKind::Unreachable;
        }
    }

    fn finish(self, service: IpAddr, doubts: &mut Vec<String>) -> Result<Trace, String> {
        if self.hops.is_empty() {
            return Err("it has no hop".to_owned());
        }
        doubts.extend(self.doubts);
        Ok(Trace::from_hops(service, &self.hops, Pairing::Weak).with_names(self.names))
    }
}

/// The number before `hops`, as in `30 hops max`.
fn most_hops(line: &str) -> Option<u8> {
    line.split_once(" hops")?.0.rsplit(' ').next()?.parse().ok()
}

/// Reads the output of Linux's and BSD's traceroute or of tracert, with or without names. Each of the
/// `doubts` is a clause about it.
pub(super) fn read_traceroute(
    text: &str,
    doubts: &mut Vec<String>,
) -> Result<(IpAddr, Trace), String> {
    let mut lines = text
        .lines()
        .skip_while(|line| Tool::starting_with(line).is_none());
    let first = lines.next().unwrap_or_default();
    let service = address_in(first).or_else(|| first.split(' ').find_map(address_in));
    let service = service.ok_or("its first line names no address")?;
    let (mut path, mut most) = (Path::default(), most_hops(first));
    for line in lines {
        let words = Vec::from_iter(line.split_whitespace());
        let is_hop = words
            .iter()
            .any(|word| ["*", "ms", "reports:"].contains(word));
        let number = words.first().and_then(|word| word.parse::<u8>().ok());
        // BSD gives a hop's further responders lines of their own, without the number.
        let ttl = number.or(path.ttl.filter(|_| line.starts_with(' ')));
        match ttl.filter(|_| is_hop) {
            Some(ttl) => {
                number.into_iter().for_each(|ttl| path.start_hop(ttl));
                let words = &words[usize::from(number.is_some())..];
                path.add_names(words);
                match Tool::starting_with(first) {
                    Some(Tool::Tracert) => path.add_tracert_hop(ttl, words),
                    _ => path.add_traceroute_hop(ttl, words),
                }
            }
            None if words.is_empty() || words == ["Trace", "complete."] => {}
            None if line.starts_with("over a maximum of") => most = most_hops(line),
            None => path.pass_over(line),
        }
    }
    let is_end = |hop: &Hop| hop.from == Some(service) || hop.kind == HopKind::Unreachable;
    if !path.hops.iter().any(is_end) && path.ttl < most {
        path.doubts
            .push("it is cut off before its last hop".to_owned());
    }
    Ok((service, path.finish(service, doubts)?))
}

/// What `mtr -r` has printed. It does not name its target.
pub(super) struct MtrReport<'t> {
    path: Path<'t>,
    pub(super) time: Option<Time>,
}

impl<'t> MtrReport<'t> {
    pub(super) fn read(text: &'t str) -> Result<Self, String> {
        let mut report = Self {
            path: Path::default(),
            time: None,
        };
        let mut header = None;
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            if let Some(start) = line.trim().strip_prefix("Start: ") {
                report.time = cells::time(start).ok();
            } else if line.trim_start().starts_with("HOST: ") {
                header = Some(line);
            } else if header
                .and_then(|header| report.add_hop(header, line))
                .is_none()
            {
                report.path.pass_over(line);
            }
        }
        header.ok_or("it lacks the line that starts with HOST")?;
        if report.time.is_none() {
            report
                .path
                .doubts
                .push("it has no time with a zone".to_owned());
        }
        Ok(report)
    }

    /// `-o` chooses the columns, so they are found by the header.
    fn add_hop(&mut self, header: &str, line: &'t str) -> Option<()> {
        let columns = Vec::from_iter(header.split_whitespace().skip(2));
        let words = Vec::from_iter(line.split_whitespace());
        let number = words[0]
            .split_once('.')
            .filter(|(_, rest)| ["", "|--"].contains(rest));
        let Some(ttl) = number.and_then(|(number, _)| number.parse().ok()) else {
            // A further responder of the same hop has a line of its own, and so has an MPLS label.
            let from = words
                .iter()
                .find_map(|word| address_in(word))
                .filter(|_| words.len() <= 4 && !words[0].starts_with(';'));
            self.path.hops.extend(
                self.path
                    .ttl
                    .zip(from)
                    .map(|(ttl, from)| hop(ttl, Some(from), None)),
            );
            return (from.is_some() || words[0] == "[MPLS:").then_some(());
        };
        let (host, values) =
            words[1..].split_at_checked(words.len().checked_sub(1 + columns.len())?)?;
        self.path.start_hop(ttl);
        self.path.add_names(host);
        let is_narrow = header.find(columns.first()?) <= Some(MTR_NARROW_WIDTH + 3);
        let may_be_cut = is_narrow
            && line
                .get(MTR_NARROW_WIDTH - 1..MTR_NARROW_WIDTH)
                .is_some_and(|last| last != " ");
        let from = host
            .last()
            .and_then(|word| address_in(word).filter(|_| !may_be_cut || word.ends_with(')')));
        if from.is_none() && host.last() != Some(&"???") {
            self.path.doubts.push(
                "some of its hops have no whole address, and count as silent; run it with -nw"
                    .to_owned(),
            );
        }
        let best = ["Best", "Avg", "Last"]
            .iter()
            .find_map(|name| columns.iter().position(|column| column == name));
        let rtt = best.and_then(|index| cells::number(values[index]).ok());
        self.path
            .hops
            .push(hop(ttl, from, rtt.filter(|_| from.is_some())));
        Some(())
    }

    pub(super) fn last_address(&self) -> Option<IpAddr> {
        self.path
            .hops
            .iter()
            .find(|hop| Some(hop.ttl) == self.path.ttl)?
            .from
    }

    pub(super) fn trace_to(
        mut self,
        service: IpAddr,
        doubts: &mut Vec<String>,
    ) -> Result<Trace, String> {
        // mtr ends with a silent hop if it does not reach its target.
        if self.last_address().is_some_and(|last| last != service) {
            self.path
                .doubts
                .push("it ends at a router, and may be cut off".to_owned());
        }
        self.path.finish(service, doubts)
    }
}

/// Reads what stands under the key `report`.
pub(super) fn read_mtr(report: &Value) -> Result<(IpAddr, Trace), String> {
    let service = report["mtr"]["dst"]
        .as_str()
        .and_then(address_in)
        .ok_or(NEEDS_ADDRESSES)?;
    let read = |hub: &Value| {
        // Older versions write the number as text.
        let ttl = hub["count"]
            .to_string()
            .trim_matches('"')
            .parse()
            .or(Err("a hop of mtr has no count"))?;
        let from = match hub["host"].as_str() {
            None | Some("???") => None,
            Some(host) => Some(address_in(host).ok_or(NEEDS_ADDRESSES)?),
        };
        Ok(hop(ttl, from, hub["Best"].as_f64()))
    };
    let hubs = || report["hubs"].as_array().into_iter().flatten();
    let hops: Result<Vec<Hop>, &str> = hubs().map(read).collect();
    let names = hubs().filter_map(|hub| {
        let (name, address) = hub["host"].as_str()?.split_once(' ')?;
        named_address(name, address)
    });
    Ok((
        service,
        Trace::from_hops(service, &hops?, Pairing::Weak).with_names(names),
    ))
}
