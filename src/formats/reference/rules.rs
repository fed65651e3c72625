//! Naming rules in TOML: the built-in ones and the user's own.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::LazyLock;

use serde::Deserialize;
use toml::Spanned;
use tracing::debug;

use crate::io::InputError;
use crate::io::source::{self, Source};
use crate::model::Rule;

const VERSION: u32 = 1;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    version: Option<u32>,
    #[serde(default)]
    rule: Vec<Spanned<Entry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    provider: String,
    pattern: String,
    node: Option<String>,
    place: Option<String>,
    scheme: Option<String>,
    distinctive: Option<bool>,
    #[serde(default)]
    servers_may_be_nodes: bool,
    #[serde(default)]
    examples: BTreeMap<String, String>,
}

pub(crate) fn built_in() -> Vec<Rule> {
    // Compiling their patterns takes longer than the audit of a monitor's small run.
    static RULES: LazyLock<Vec<Rule>> = LazyLock::new(|| {
        let text = include_str!("../../../targets/rules.toml");
        parse("targets/rules.toml", text, false).expect("a test checks the built-in rules")
    });
    RULES.clone()
}

pub(crate) fn read(path: &Path) -> Result<Vec<Rule>, InputError> {
    let mut rules = Vec::new();
    for file in source::files_of(path)? {
        let source = Source::open(&file)?;
        let name = source.name.clone();
        let parsed = parse(&name, &source.into_short_text()?, true)?;
        debug!("{name}: {} naming rules", parsed.len());
        rules.extend(parsed);
    }
    Ok(rules)
}

fn parse(name: &str, text: &str, from_user: bool) -> Result<Vec<Rule>, InputError> {
    let fail = |offset: usize, cause: &str| InputError::at_offset(name, text, offset, cause);
    let file: File = toml::from_str(text).map_err(|error| {
        InputError::in_toml(name, text, &error).expecting("naming rules in TOML")
    })?;
    if let Some(version) = file.version.filter(|&version| version != VERSION) {
        let cause =
            format!("rules of version {version} need a newer anyscope; this one reads {VERSION}");
        return Err(InputError::new(name, cause));
    }
    if file.rule.is_empty() {
        return Err(InputError::new(name, "has no [[rule]]"));
    }
    let rules = file.rule.iter().map(|entry| {
        compile(entry.get_ref(), from_user).map_err(|cause| fail(entry.span().start, &cause))
    });
    rules.collect()
}

/// Compiles a rule. It is refused if it names a group that its pattern lacks, or fails an example.
fn compile(entry: &Entry, from_user: bool) -> Result<Rule, String> {
    let pattern = Rule::compile(&entry.pattern).map_err(|error| {
        let text = error.to_string();
        format!(
            "the pattern is not a valid regular expression ({})",
            text.lines().last().unwrap_or_default()
        )
    })?;
    let node = entry.node.clone().unwrap_or_else(|| "${node}".to_owned());
    if !node.contains('$') && pattern.captures_len() > 1 {
        return Err(format!(
            "node {node:?} uses no group of the pattern; write one as ${{name}}"
        ));
    }
    for reference in [&node]
        .into_iter()
        .chain(&entry.place)
        .flat_map(|text| text.split('$').skip(1))
    {
        let in_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
        let group: String = reference
            .trim_start_matches('{')
            .chars()
            .take_while(|&c| in_name(c))
            .collect();
        let numbered = group
            .parse()
            .is_ok_and(|index: usize| index < pattern.captures_len());
        if !numbered && !pattern.capture_names().any(|name| name == Some(&group)) {
            return Err(format!("the pattern has no group (?<{group}>...)"));
        }
    }
    let rule = Rule {
        provider: entry.provider.clone(),
        scheme: entry
            .scheme
            .clone()
            .unwrap_or_else(|| entry.pattern.clone()),
        distinctive: entry.distinctive.unwrap_or(true),
        from_user,
        pattern,
        node,
        place: entry.place.clone(),
        coarser: None,
        finer: entry.servers_may_be_nodes.then(|| "${0}".to_owned()),
    };
    for (identifier, expected) in &entry.examples {
        match rule.read(identifier) {
            Some(reading) if reading.node.eq_ignore_ascii_case(expected) => {}
            Some(reading) => {
                return Err(format!(
                    "the example {identifier:?} gives {:?}, not {expected:?}",
                    reading.node
                ));
            }
            None => {
                return Err(format!(
                    "the pattern does not match the example {identifier:?}"
                ));
            }
        }
    }
    Ok(rule)
}

/// A rule as a user would write it, with one example.
pub(crate) fn to_toml(rule: &Rule, example: &str) -> String {
    // JSON's strings are valid in TOML, but a pattern reads better without doubled backslashes.
    let quoted = |text: &str| match text.contains('\\') && !text.contains('\'') {
        true => format!("'{text}'"),
        false => serde_json::Value::from(text).to_string(),
    };
    let mut lines = vec![
        "[[rule]]".to_owned(),
        format!("provider = {}", quoted(&rule.provider)),
        format!("pattern = {}", quoted(rule.written_pattern())),
        format!("node = {}", quoted(&rule.node)),
    ];
    lines.extend(
        rule.place
            .as_deref()
            .map(|place| format!("place = {}", quoted(place))),
    );
    if let Some(reading) = rule.read(example) {
        lines.push(format!(
            "examples = {{ {} = {} }}",
            quoted(example),
            quoted(&reading.node)
        ));
    }
    lines.join("\n") + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_built_in_rule_has_examples_that_no_earlier_rule_takes() {
        let file: File = toml::from_str(include_str!("../../../targets/rules.toml")).unwrap();
        let rules = built_in();
        for (index, entry) in file.rule.iter().enumerate() {
            assert!(!entry.get_ref().examples.is_empty(), "rule {index}");
            for example in entry.get_ref().examples.keys() {
                let first = rules.iter().position(|rule| rule.read(example).is_some());
                assert_eq!(first, Some(index), "{example}");
            }
        }
    }

    #[test]
    fn a_printed_rule_reads_back() {
        let rule = &built_in()[0];
        let again = parse("x", &to_toml(rule, "a6.nl-ams.root"), true).unwrap();
        assert_eq!(again[0].read("n2.de-fra.root"), rule.read("n2.de-fra.root"));
    }

    #[test]
    fn a_faulty_rule_is_refused_with_its_line() {
        for (body, cause) in [
            ("pattern = '('", "not a valid regular expression"),
            ("pattern = 'ns\\d'", "no group (?<node>"),
            (
                "pattern = '(?<node>a)'\nexamples = { b = 'b' }",
                "does not match",
            ),
        ] {
            let error = parse(
                "r.toml",
                &format!("\n[[rule]]\nprovider = 'X'\n{body}"),
                true,
            )
            .unwrap_err();
            assert!(error.cause.contains(cause), "{error}");
            assert_eq!(error.line, Some(2));
        }
    }
}
