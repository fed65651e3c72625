//! The text that dig, kdig or drill prints for one query.

mod clock;
mod line;
mod printout;
mod records;

use std::net::IpAddr;

use self::line::{Line, Statistic, Tool, leading_address};
use self::printout::Printout;
use super::pool::Pool;
use super::single_reply;
use crate::model::{Dns, DnsOutcome, Rtt, Time, quoted};

/// Finds where one query's lines end and those of the next begin.
#[derive(Default)]
pub(super) struct Splitter {
    has_banner: bool,
    has_reply: bool,
}

pub(super) fn may_start_result(text: &str) -> bool {
    let is_lead = [";; Got answer", ";; Sending", ";; Truncated"]
        .iter()
        .any(|start| text.trim_start().starts_with(start));
    is_lead
        || matches!(
            Line::of(text),
            Line::Banner(_) | Line::Header { .. } | Line::Failure { .. } | Line::GiveUp
        )
}

impl Splitter {
    pub(super) fn belongs_to_next(&self, text: &str) -> bool {
        let is_second_banner = self.has_banner && matches!(Line::of(text), Line::Banner(_));
        is_second_banner || self.has_reply && may_start_result(text)
    }

    /// Returns whether the line is the result's last.
    pub(super) fn take(&mut self, text: &str) -> bool {
        let line = Line::of(text);
        self.has_banner |= matches!(line, Line::Banner(_));
        self.has_reply |= line.marks_reply();
        let ends_reply = [";; MSG SIZE", ";; From "]
            .iter()
            .any(|start| text.trim_start().starts_with(start));
        line == Line::GiveUp || self.has_reply && ends_reply
    }
}

/// The lines of one query, sorted by what they are.
#[derive(Default)]
pub(super) struct Output<'t> {
    banner: Option<&'t str>,
    has_server_count: bool,
    /// For each attempt that failed, whether it was sent.
    failures: Vec<bool>,
    failed_server: Option<IpAddr>,
    failed_over_tcp: bool,
    has_given_up: bool,
    has_timed_out: bool,
    is_kdig: bool,
    /// The last. An earlier one was the query.
    printout: Option<Printout<'t>>,
    stray_lines: Vec<&'t str>,
}

impl<'t> Output<'t> {
    pub(super) fn of(text: &'t str) -> Self {
        let (mut output, mut lines) = (Self::default(), text.lines());
        while let Some(text) = lines.next() {
            match Line::of(text) {
                Line::Blank | Line::Remark => {}
                Line::Banner(banner) => output.banner = Some(banner),
                Line::ServerCount => output.has_server_count = true,
                Line::GiveUp => {
                    (output.has_given_up, output.has_timed_out) = (true, text.contains("timed out"))
                }
                Line::Failure {
                    server,
                    was_sent,
                    over_tcp,
                } => {
                    output.failures.push(was_sent);
                    (output.failed_server, output.failed_over_tcp) = (server, over_tcp);
                    output.is_kdig = text.contains("WARNING");
                }
                Line::Header { tool, status } => {
                    let earlier = output.printout.replace(Printout::new(tool, status));
                    output
                        .stray_lines
                        .extend(earlier.filter(Printout::is_reply).map(|_| text));
                }
                line => {
                    let is_read = output
                        .printout
                        .as_mut()
                        .is_some_and(|one| one.add(line, &mut lines));
                    output.stray_lines.extend((!is_read).then_some(text));
                }
            }
        }
        output
    }

    pub(super) fn tool_name(&self) -> &'static str {
        let without_reply = if self.is_kdig { Tool::Kdig } else { Tool::Dig };
        self.printout
            .as_ref()
            .map_or(without_reply, |one| one.tool)
            .name()
    }

    fn reply(&self) -> Option<&Printout<'t>> {
        self.printout.as_ref().filter(|one| one.is_reply())
    }

    fn statistic(&self, kind: Statistic) -> Option<&'t str> {
        self.reply()?.statistics.get(&kind).copied()
    }

    /// The address that was asked.
    pub(super) fn server(&self) -> Option<IpAddr> {
        let named = || leading_address(self.banner?.split_once(" @")?.1);
        let answering = self.statistic(Statistic::Server).and_then(leading_address);
        answering.or(self.failed_server).or_else(named)
    }

    pub(super) fn time(&self, doubts: &mut Vec<String>) -> Option<Time> {
        clock::read(self.statistic(Statistic::Time)?, doubts)
    }

    /// dig and drill round down to whole units, and an RTT must not seem shorter than it was.
    fn rtt(&self) -> Option<Rtt> {
        let of_kdig = || Some(self.statistic(Statistic::Server)?.split_once(" in ")?.1);
        let (number, unit) = self
            .statistic(Statistic::Rtt)
            .or_else(of_kdig)?
            .split_once(' ')?;
        let number = crate::io::cells::number(number).ok()?;
        Rtt::from_ms(match unit {
            "usec" => (number + 1.0) / 1000.0,
            "msec" => number + 1.0,
            _ => number.max(0.1),
        })
    }

    fn without_reply(&self) -> Result<Dns, String> {
        let tries = self.failures.iter().filter(|&&was_sent| was_sent).count();
        let mut dns = match tries {
            // Older versions of dig say only at the end that all attempts timed out.
            0 if self.has_timed_out => Dns::new(DnsOutcome::NoReply),
            0 if self.has_given_up || !self.failures.is_empty() => Dns::new(DnsOutcome::NotSent),
            0 if self.printout.is_some() => {
                return Err("it has the query, and nothing of a reply".to_owned());
            }
            0 => {
                return Err(
                    "it has no header; run it without +short, +noall, +nocomments and +trace"
                        .to_owned(),
                );
            }
            _ => Dns {
                tries: tries.min(255) as u8,
                ..Dns::new(DnsOutcome::NoReply)
            },
        };
        if self.failed_over_tcp {
            dns.count_as_tcp();
        }
        Ok(dns)
    }

    /// What is out of place or missing, although the result can be used.
    fn damage(&self) -> impl Iterator<Item = String> {
        let stray = self.stray_lines.first().map(|line| {
            format!(
                "it has lines that are passed over, such as {}",
                quoted(line.trim())
            )
        });
        let lacks_statistics = self.reply().is_some_and(|reply| {
            let all = if reply.tool == Tool::Kdig { 3 } else { 4 };
            (1..all).contains(&reply.statistics.len())
        });
        let lacks_end = self.reply().is_none() && !self.failures.is_empty() && !self.has_given_up;
        let lacks_attempts = self.has_given_up && !self.has_timed_out && self.failures.is_empty();
        let has_failed_over = self
            .failed_server
            .is_some_and(|failed| Some(failed) != self.server());
        let is_cut = lacks_statistics
            || lacks_end
            || lacks_attempts
            || self.has_server_count && self.banner.is_none();
        let faults = [
            (is_cut, "some of its lines are missing"),
            (
                has_failed_over,
                "the failure of a server that was asked first is passed over",
            ),
            (
                self.reply().is_some_and(|one| one.is_disordered),
                "some of its lines are there twice",
            ),
        ];
        let faults = faults.into_iter().filter(|(holds, _)| *holds);
        stray
            .into_iter()
            .chain(faults.map(|(_, words)| words.to_owned()))
    }

    /// Each of the `doubts` is a clause about the result.
    pub(super) fn read(&self, pool: &mut Pool, doubts: &mut Vec<String>) -> Result<Dns, String> {
        doubts.extend(self.damage());
        let Some(printout) = self.reply() else {
            return self.without_reply();
        };
        let reply = printout.reply(doubts)?;
        let mut dns = single_reply::read(&reply, None, pool);
        let asked_for_nsid = self.banner.is_some_and(|banner| banner.contains(" +nsid"));
        if asked_for_nsid && pool.identity_name.is_none() && reply.has_edns() {
            dns.outcome = DnsOutcome::Answered;
        }
        dns.rtt = self.rtt();
        if self.failed_server == self.server() {
            dns.tries = (1 + self.failures.len()).min(255) as u8;
        }
        if self
            .statistic(Statistic::Server)
            .is_some_and(|server| server.contains("(TCP)"))
        {
            dns.count_as_tcp();
        }
        Ok(dns)
    }
}
