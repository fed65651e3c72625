//! A file of what DNS and path tools printed at one vantage point, in any order. The file's name names it.
//! Globalping's command line prints the same, with a line before each probe's part.
//!
//! Every line is read, is a command or a comment, or is reported.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;

use super::path_tools::{self, MtrReport};
use super::pool::Pool;
use super::{dig, globalping};
use crate::io::source::Source;
use crate::io::{InputError, Skipped, cells};
use crate::model::{Observation, plural, quoted, some_of};

const MAX_WARNINGS: usize = 5;

/// A shell's prompt, and the command after it.
static PROMPT: LazyLock<Regex> = LazyLock::new(|| {
    let tools = "dig|kdig|drill|mtr|traceroute6?|tracert|globalping";
    let pattern =
        format!(r"^(?:\$(?: .*)?|[^;]*[$#%>] ?(?:sudo )?(?:{tools})(?:\.exe)? .*|\S+[$#%>])$");
    Regex::new(&pattern).expect("the pattern is valid")
});

/// These words at the end of a file's name say what it holds, and not where it was made.
const ENDINGS: [&str; 20] = [
    "gz",
    "zst",
    "xz",
    "bz2",
    "txt",
    "log",
    "out",
    "json",
    "dig",
    "dns",
    "soa",
    "nsid",
    "chaos",
    "trace",
    "traceroute",
    "traceroute6",
    "mtr",
    "kdig",
    "drill",
    "tracert",
];

/// `oslo.txt`, `oslo-dig.txt` and `oslo/traceroute.txt` all give `oslo`.
pub(super) fn vantage_point_of(file: &str) -> String {
    let path = std::path::absolute(file).unwrap_or_else(|_| Path::new(file).to_owned());
    let name_of = |path: &Path| {
        path.file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    };
    let is_ending = |word: &str| {
        ENDINGS
            .iter()
            .any(|ending| word.eq_ignore_ascii_case(ending))
    };
    let whole = name_of(&path);
    let mut name = whole.as_str();
    while let Some((start, _)) = name
        .rsplit_once(['.', '-', '_'])
        .filter(|(start, end)| is_ending(end) && !start.is_empty())
    {
        name = start;
    }
    match name.split_once(['-', '_']) {
        Some((tool, rest))
            if ["dig", "kdig", "drill", "traceroute", "tracert", "mtr"].contains(&tool)
                && !rest.is_empty() =>
        {
            rest.to_owned()
        }
        _ if is_ending(name) => path
            .parent()
            .map(name_of)
            .filter(|folder| !folder.is_empty())
            .unwrap_or_else(|| name.to_owned()),
        _ => name.to_owned(),
    }
}

fn has_results(text: &str) -> bool {
    text.lines().any(|line| Kind::starting_with(line).is_some())
}

/// Text that was pasted from a page has no-break spaces, and in a mail all of the results may be quoted.
fn as_printed(text: &str) -> String {
    let text = text.replace('\u{a0}', " ");
    if has_results(&text) {
        return text;
    }
    let unquoted = text.lines().map(|line| {
        let rest = line.strip_prefix("> ").or(line.strip_prefix('>'));
        rest.unwrap_or(line)
    });
    unquoted.flat_map(|line| [line, "\n"]).collect()
}

pub(super) fn is_one(source: &Source) -> bool {
    has_results(&as_printed(&String::from_utf8_lossy(source.head())))
}

/// The address that each mtr on a command line was given.
fn mtr_targets(command_line: &str) -> VecDeque<Option<IpAddr>> {
    let target = |command: &str| {
        let words = command.split_whitespace();
        let words: Vec<_> = words.skip_while(|word| !word.ends_with("mtr")).collect();
        // This flag gives the source.
        let target = (words.windows(2).rev())
            .filter(|pair| !["-a", "--address"].contains(&pair[0]))
            .find_map(|pair| cells::address(pair[1]).ok());
        (!words.is_empty()).then_some(target)
    };
    (command_line.split([';', '&', '|', '>']))
        .filter_map(target)
        .collect()
}

/// The host's first label in a prompt such as `me@oslo:~$`, or in the header of mtr.
fn host_in(line: &str) -> Option<&str> {
    let rest = match line.strip_prefix("HOST: ") {
        Some(rest) => rest,
        None if PROMPT.is_match(line) => line.split(' ').next()?.split_once('@')?.1,
        None => return None,
    };
    rest.split(|c: char| !c.is_alphanumeric() && c != '-')
        .next()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Dns,
    Path(path_tools::Tool),
}

impl Kind {
    fn starting_with(line: &str) -> Option<Self> {
        let path = path_tools::Tool::starting_with(line).map(Self::Path);
        path.or_else(|| dig::may_start_result(line).then_some(Self::Dns))
    }
}

/// What one tool printed for one query or trace.
struct Block {
    kind: Kind,
    first_line: u64,
    text: String,
    /// The address that the command before it gave to mtr.
    mtr_target: Option<IpAddr>,
    /// The Globalping probe that ran it.
    probe: Option<String>,
    splitter: dig::Splitter,
}

impl Block {
    fn ends_before(&self, line: &str) -> bool {
        match Kind::starting_with(line) {
            None => false,
            Some(Kind::Dns) if self.kind == Kind::Dns => self.splitter.belongs_to_next(line),
            // mtr's header follows its time.
            Some(_) => {
                !(line.starts_with("HOST: ")
                    && self.text.starts_with("Start: ")
                    && !self.text.contains("HOST: "))
            }
        }
    }
}

/// What a file holds. An observation is `None` if its server has no address.
#[derive(Default)]
pub(super) struct Transcript {
    pub(super) results: Vec<Option<(IpAddr, Observation)>>,
    pub(super) skipped: Skipped,
    /// For each doubt about results that were used: its first line, and how often it arose.
    doubts: BTreeMap<String, (u64, usize)>,
}

/// Also returns the lines that belong to no block, with their numbers.
fn split(text: &str) -> (Vec<Block>, Vec<(u64, &str)>) {
    let (mut blocks, mut strays) = (Vec::new(), Vec::new());
    let (mut open, mut probe): (Option<Block>, _) = (None, None);
    let mut targets = VecDeque::new();
    for (line, number) in text.lines().zip(1..) {
        let content = line.trim();
        if let Some(name) = globalping::probe_named_by(content) {
            blocks.extend(open.take());
            probe = Some(name);
        } else if PROMPT.is_match(content) {
            blocks.extend(open.take());
            (targets, probe) = (mtr_targets(content), None);
        } else if probe.is_some() && content.starts_with("> ") {
            // What follows is another probe's, whose line is damaged.
            blocks.extend(open.take());
            strays.push((number, content));
            probe = None;
        } else if !content.starts_with(['#', '`']) || content.starts_with("`|") {
            blocks.extend(open.take_if(|block| block.ends_before(line)));
            open = open.or_else(|| {
                let kind = Kind::starting_with(line)?;
                let is_mtr = kind == Kind::Path(path_tools::Tool::Mtr);
                Some(Block {
                    kind,
                    first_line: number,
                    text: String::new(),
                    mtr_target: is_mtr.then(|| targets.pop_front()?).flatten(),
                    probe: probe.clone(),
                    splitter: dig::Splitter::default(),
                })
            });
            let Some(block) = &mut open else {
                strays.extend((!content.is_empty()).then_some((number, content)));
                continue;
            };
            block.text.extend([line, "\n"]);
            blocks
                .extend(open.take_if(|block| block.kind == Kind::Dns && block.splitter.take(line)));
        }
    }
    blocks.extend(open);
    (blocks, strays)
}

impl Block {
    /// The target of mtr is in its command, or else it is the last hop. `named` has the other results' services.
    fn read_mtr(
        &self,
        observation: &mut Observation,
        named: &BTreeSet<IpAddr>,
        doubts: &mut Vec<String>,
    ) -> Result<IpAddr, String> {
        let report = MtrReport::read(&self.text)?;
        let service = self.mtr_target.or(report.last_address());
        let service = service.ok_or(
            "it names no target, and its last hop has no address; put its command above it",
        )?;
        if self.mtr_target.is_none() && !named.contains(&service) {
            doubts.push("it names no target, so its last hop is taken for that".to_owned());
        }
        observation.time = report.time;
        observation.trace = Some(report.trace_to(service, doubts)?);
        Ok(service)
    }

    /// Fills in the observation, and returns the tool's name and the service.
    fn read(
        &self,
        observation: &mut Observation,
        named: &BTreeSet<IpAddr>,
        pool: &mut Pool,
        doubts: &mut Vec<String>,
    ) -> (&'static str, Result<Option<IpAddr>, String>) {
        let Kind::Path(tool) = self.kind else {
            let output = dig::Output::of(&self.text);
            observation.time = output.time(doubts);
            let read = output
                .read(pool, doubts)
                .map(|dns| observation.dns = Some(dns));
            return (output.tool_name(), read.map(|()| output.server()));
        };
        let service = if tool == path_tools::Tool::Mtr {
            self.read_mtr(observation, named, doubts)
        } else {
            path_tools::read_traceroute(&self.text, doubts).map(|(service, trace)| {
                observation.trace = Some(trace);
                service
            })
        };
        observation.trace = observation.trace.take().map(|trace| pool.trace(trace));
        (tool.name(), service.map(Some))
    }
}

impl Transcript {
    pub(super) fn read(file: &str, text: &str, pool: &mut Pool) -> Self {
        let text = as_printed(text);
        let (mut blocks, strays) = split(&text);
        blocks.sort_by_key(|block| block.kind == Kind::Path(path_tools::Tool::Mtr));
        let (mut transcript, own_name) =
            (Self::default(), pool.vantage_point(&vantage_point_of(file)));
        let (mut named, mut namesakes) = (BTreeSet::new(), BTreeMap::new());
        let has_probes = blocks.iter().any(|block| block.probe.is_some());
        for block in &blocks {
            let mut observation = Observation::new(own_name.clone(), None);
            observation.origin = block.first_line as u32;
            let mut doubts = Vec::new();
            let (tool, service) = block.read(&mut observation, &named, pool, &mut doubts);
            let service = match service {
                Ok(service) => service,
                Err(cause) => {
                    let cause = format!("this is the output of {tool}, but {cause}");
                    transcript
                        .skipped
                        .add(InputError::at(file, block.first_line, cause));
                    continue;
                }
            };
            match &block.probe {
                Some(probe) => {
                    let count = namesakes.entry((probe, tool, service)).or_default();
                    observation.vantage_point =
                        pool.vantage_point(&globalping::numbered(probe, count));
                }
                None if has_probes => doubts.push("no line names its probe".to_owned()),
                None => {}
            }
            for doubt in doubts {
                transcript.doubt(
                    format!("this is the output of {tool}, and {doubt}"),
                    block.first_line,
                );
            }
            named.extend(service);
            transcript
                .results
                .push(service.map(|service| (service, observation)));
        }
        if let Some((number, line)) = strays.first() {
            let lines = plural(strays.len(), "line");
            transcript.doubt(
                format!(
                    "passed over {lines} that no known tool printed, such as {}",
                    quoted(line)
                ),
                *number,
            );
        }
        if !has_probes {
            transcript.doubt_several_hosts(&text);
        }
        transcript
    }

    fn doubt_several_hosts(&mut self, text: &str) {
        let mut first_lines = BTreeMap::new();
        for (line, number) in text.lines().zip(1..) {
            if let Some(host) = host_in(line.trim()) {
                first_lines.entry(host).or_insert(number);
            }
        }
        if let Some(&last) = first_lines.values().max().filter(|_| first_lines.len() > 1) {
            let hosts = some_of(first_lines.keys(), 3);
            let words = format!(
                "the file names the hosts {hosts}, but counts as one vantage point; give each host a file"
            );
            self.doubt(words, last);
        }
    }

    fn doubt(&mut self, words: String, line: u64) {
        self.doubts.entry(words).or_insert((line, 0)).1 += 1;
    }

    /// The first few, in the order of the file.
    pub(super) fn warnings(&self, file: &str) -> Vec<String> {
        let mut all = Vec::from_iter(&self.doubts);
        all.sort_by_key(|(_, (line, _))| *line);
        let describe = |&(words, &(line, count)): &(&String, &(u64, usize))| match count {
            1 => format!("{file}:{line}: {words}"),
            _ => format!("{file}:{line}: {words} (in {})", plural(count, "result")),
        };
        let more = all.len().checked_sub(MAX_WARNINGS + 1);
        let more = more.map(|more| format!("{file}: and {}", plural(more + 1, "more warning")));
        all.iter()
            .take(MAX_WARNINGS)
            .map(describe)
            .chain(more)
            .collect()
    }
}
