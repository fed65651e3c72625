//! Holds `src/` to the layout in `docs/architecture.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use crate::support::project;

/// From the top down. A module may import only the rows below its own.
const ROWS: [&[&str]; 11] = [
    &["cli", "api"],
    &["monitor"],
    &["fleet"],
    &["report"],
    &["probe", "atlas", "globalping", "lab"],
    &["audit", "sla"],
    &ANALYSES,
    &["render"],
    &["formats"],
    &["io"],
    &["model"],
];

const ANALYSES: [&str; 4] = ["discovery", "catchment", "traffic", "efficiency"];

/// Files at the top of `src/` that belong to no row.
const OUTSIDE: [&str; 4] = ["lib", "main", "fuzz", "testing"];

struct SourceFile {
    /// `["probe", "flow"]` for `src/probe/flow.rs`.
    path: Vec<String>,
    /// The code above the file's unit tests, without comments.
    code: String,
}

impl SourceFile {
    fn module(&self) -> &str {
        &self.path[0]
    }

    /// The words that follow `prefix` anywhere in the code.
    fn words_after(&self, prefix: &str) -> BTreeSet<&str> {
        let ends_word = |c: char| !(c.is_alphanumeric() || c == '_');
        let rests = self.code.split(prefix).skip(1);
        rests
            .filter_map(|rest| rest.split(ends_word).next())
            .collect()
    }

    /// The files beside this one that it imports.
    fn siblings(&self) -> BTreeSet<&str> {
        let folder = self.path[..self.path.len() - 1].join("::");
        let mut siblings = self.words_after("super::");
        siblings.extend(self.words_after(&format!("crate::{folder}::")));
        for list in self.code.split("use super::{").skip(1) {
            siblings.extend(list.split('}').next().unwrap().split(',').map(str::trim));
        }
        siblings
    }
}

fn source_files() -> Vec<SourceFile> {
    let root = project("src");
    let mut files = Vec::new();
    for entry in walkdir::WalkDir::new(&root) {
        let path = entry.unwrap().into_path();
        let relative = path.strip_prefix(&root).unwrap().to_str().unwrap();
        let Some(name) = relative.strip_suffix(".rs") else {
            continue;
        };
        if OUTSIDE.contains(&name) || name.ends_with("/tests") {
            continue;
        }
        let text = fs::read_to_string(&path).unwrap();
        let lines = text
            .lines()
            .take_while(|line| !line.ends_with("mod tests {"))
            .filter(|line| !line.trim_start().starts_with("//"));
        files.push(SourceFile {
            path: name.split('/').map(String::from).collect(),
            code: Vec::from_iter(lines).join("\n"),
        });
    }
    assert!(files.len() > 200, "only {} source files", files.len());
    files
}

fn row_of(module: &str) -> usize {
    ROWS.iter()
        .position(|row| row.contains(&module))
        .unwrap_or_else(|| panic!("{module:?} is in no row; write `crate::module::item`"))
}

fn is_pure(module: &str) -> bool {
    ANALYSES.contains(&module) || ["audit", "sla", "model"].contains(&module)
}

#[test]
fn a_module_imports_only_the_rows_below_it() {
    for file in source_files() {
        let module = file.module();
        for import in file.words_after("crate::") {
            let allowed = match (module, import) {
                _ if import == module => true,
                ("api", "Score") => true,
                _ if is_pure(module) => is_pure(import) && row_of(import) >= row_of(module),
                _ => row_of(import) > row_of(module),
            };
            assert!(allowed, "{:?} imports {import}", file.path);
        }
    }
}

#[test]
fn analyses_touch_no_file_socket_or_clock() {
    let impure = [
        "std::fs",
        "std::io",
        "std::env",
        "std::process",
        "SystemTime",
        "Instant",
        "tokio",
        "UdpSocket",
    ];
    for file in source_files().iter().filter(|file| is_pure(file.module())) {
        for word in impure {
            assert!(!file.code.contains(word), "{:?} uses {word}", file.path);
        }
    }
}

#[test]
fn only_the_command_line_knows_flags_and_prints() {
    let of_commands = ["clap::Args", "clap::Parser", "println!", "io::stderr"];
    for file in source_files().iter().filter(|file| file.module() != "cli") {
        for word in of_commands {
            assert!(!file.code.contains(word), "{:?} uses {word}", file.path);
        }
    }
}

#[test]
fn no_two_files_of_a_folder_import_each_other() {
    let files = source_files();
    let by_path = BTreeMap::from_iter(files.iter().map(|file| (file.path.clone(), file)));
    let mut cycles = Vec::new();
    for file in files.iter().filter(|file| file.path.len() > 1) {
        let (name, folder) = file.path.split_last().unwrap();
        for sibling in file.siblings().into_iter().filter(|other| *other > &**name) {
            let other = by_path.get(&[folder, &[sibling.to_owned()]].concat());
            if other.is_some_and(|other| other.siblings().contains(&**name)) {
                cycles.push(format!("{} and {sibling}", file.path.join("/")));
            }
        }
    }
    assert!(cycles.is_empty(), "{cycles:#?}");
}
