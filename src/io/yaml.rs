//! YAML as a JSON value, within limits.

use serde_json::Value;
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::{Yaml, YamlLoader};

use super::InputError;

/// A site list nests four deep.
const MAX_DEPTH: usize = 32;

pub(crate) fn parse(file: &str, text: &str) -> Result<Value, InputError> {
    let fail = |error: yaml_rust2::ScanError| {
        InputError::at(file, error.marker().line() as u64, error.info())
    };
    // The loader copies what an alias points to, so a small file could take gigabytes. A first
    // pass therefore refuses aliases, and deep nesting too.
    let mut parser = Parser::new_from_str(text);
    let mut depth = 0;
    loop {
        let (event, marker) = parser.next_token().map_err(fail)?;
        let refuse = |cause: &str| Err(InputError::at(file, marker.line() as u64, cause));
        match event {
            Event::StreamEnd => break,
            Event::Alias(_) => return refuse("YAML aliases are not read; write the value out"),
            Event::MappingStart(..) | Event::SequenceStart(..) if depth == MAX_DEPTH => {
                return refuse(&format!("nested more than {MAX_DEPTH} deep"));
            }
            Event::MappingStart(..) | Event::SequenceStart(..) => depth += 1,
            Event::MappingEnd | Event::SequenceEnd => depth -= 1,
            _ => {}
        }
    }
    let documents = YamlLoader::load_from_str(text).map_err(fail)?;
    Ok(documents.first().map_or(Value::Null, to_json))
}

fn to_json(yaml: &Yaml) -> Value {
    match yaml {
        Yaml::Real(text) | Yaml::String(text) => text.as_str().into(),
        Yaml::Integer(number) => (*number).into(),
        Yaml::Boolean(flag) => (*flag).into(),
        Yaml::Array(items) => items.iter().map(to_json).collect(),
        Yaml::Hash(pairs) => (pairs.iter())
            .filter_map(|(key, value)| Some((key.as_str()?, to_json(value))))
            .collect(),
        _ => Value::Null,
    }
}
