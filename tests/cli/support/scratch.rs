//! Runs the binary, and labs, in a scratch folder.

use std::fs;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_anyscope");

pub fn project(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

pub struct Outcome {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let program = command.get_program().to_owned();
        let output = command
            .output()
            .unwrap_or_else(|error| panic!("this test needs {program:?}: {error}"));
        Self {
            code: output.status.code().expect("an exit code"),
            out: String::from_utf8_lossy(&output.stdout).into_owned(),
            err: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, 0, "{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out)
            .unwrap_or_else(|error| panic!("{error}: {}{}", self.out, self.err))
    }
}

/// It prints as two cells of a table.
pub struct Usage {
    pub seconds: f64,
    pub megabytes: f64,
}

impl std::fmt::Display for Usage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.2} | {:.0}", self.seconds, self.megabytes)
    }
}

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        let mut folder = tempfile::tempdir().unwrap();
        folder.disable_cleanup(std::env::var_os("ANYSCOPE_KEEP_SCRATCH").is_some());
        Self(folder)
    }

    pub fn with(name: &str, content: impl AsRef<[u8]>) -> Self {
        let scratch = Self::new();
        scratch.write(name, content);
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
        self
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub fn records(&self, name: &str) -> Vec<Value> {
        self.read(name)
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// A command that starts in the folder, with the binary and the system's programs on its path.
    pub fn command(&self, program: &str) -> Command {
        let folder = Path::new(BINARY).parent().unwrap().display();
        let path = format!(
            "{folder}:{}:/usr/sbin:/sbin",
            std::env::var("PATH").unwrap()
        );
        let mut command = Command::new(program);
        command
            .current_dir(self.0.path())
            .env("PATH", path)
            .env("PROJECT", project(""))
            .env("XDG_STATE_HOME", self.path("state"));
        for variable in [
            "COLUMNS",
            "ATLAS_API_KEY",
            "ANYSCOPE_BROKER",
            "ANYSCOPE_BROKER_CA",
            "ANYSCOPE_BROKER_PASSWORD",
        ] {
            command.env_remove(variable);
        }
        command
    }

    /// Runs a line of bash, which stops at the first failure.
    pub fn shell(&self, script: &str) -> Outcome {
        Outcome::of(
            self.command("bash")
                .args(["-euo", "pipefail", "-c", script]),
        )
    }

    pub fn run(&self, arguments: &str) -> Outcome {
        self.shell(&format!("anyscope {arguments}"))
    }

    /// For benchmarks: the time and memory of a command, whose output goes to the file `out`.
    #[allow(dead_code)]
    pub fn measure(&self, command: &str) -> Usage {
        self.shell(&format!(
            "/usr/bin/time -f '%e %M' -o usage {command} > out"
        ))
        .ok();
        let usage = self.read("usage");
        let (seconds, kilobytes) = usage.trim().split_once(' ').unwrap();
        Usage {
            seconds: seconds.parse().unwrap(),
            megabytes: kilobytes.parse::<f64>().unwrap() / 1000.0,
        }
    }

    /// Writes a file that is too large to build in memory first.
    #[allow(dead_code)]
    pub fn write_lines(&self, name: &str, lines: impl Iterator<Item = String>) {
        let mut file = BufWriter::new(fs::File::create(self.path(name)).unwrap());
        lines.for_each(|line| writeln!(file, "{line}").unwrap());
    }

    /// The first service of `anyscope nodes`.
    #[track_caller]
    pub fn nodes(&self, arguments: &str) -> Value {
        self.run(&format!("nodes --json {arguments}")).ok().json()["services"][0].take()
    }

    /// Runs a script in a lab, where `on HOST COMMAND` runs a command on a host.
    #[track_caller]
    pub fn lab(&self, scenario: &str, script: &str) -> Outcome {
        let script = format!("on() {{ nsenter --net=/run/netns/\"$1\" \"${{@:2}}\"; }}\n{script}");
        let scenario = project(&format!("fixtures/lab/{scenario}.toml"));
        let arguments = [
            "lab", &scenario, "-o", ".", "--", "bash", "-euo", "pipefail", "-c", &script,
        ];
        Outcome::of(self.command(BINARY).args(arguments)).ok()
    }
}

#[track_caller]
pub fn list(value: &Value) -> &[Value] {
    value
        .as_array()
        .unwrap_or_else(|| panic!("not a list: {value}"))
}

/// A list of strings.
#[track_caller]
pub fn texts(value: &Value) -> Vec<&str> {
    list(value)
        .iter()
        .map(|text| text.as_str().unwrap())
        .collect()
}

/// One key of every object in a list, sorted.
#[track_caller]
pub fn each<'a>(objects: &'a Value, key: &str) -> Vec<&'a str> {
    let mut values: Vec<_> = list(objects)
        .iter()
        .map(|object| object[key].as_str().unwrap())
        .collect();
    values.sort_unstable();
    values
}

/// Each node's identifiers, joined with spaces. Sorted.
pub fn groups(service: &Value) -> Vec<String> {
    let mut groups: Vec<_> = list(&service["nodes"])
        .iter()
        .map(|node| texts(&node["identifiers"]).join(" "))
        .collect();
    groups.sort_unstable();
    groups
}

#[track_caller]
pub fn number(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("not a number: {value}"))
}

/// The harmonic mean of recall and of the share of found nodes that are true positives.
pub fn f_score(service: &Value) -> f64 {
    let precision =
        number(&service["score"]["true_positives"]) / number(&service["node_count"]).max(1.0);
    let recall = number(&service["score"]["recall"]);
    2.0 * precision * recall / (precision + recall).max(f64::MIN_POSITIVE)
}

/// One number of every object in a list, by the object's name.
#[track_caller]
pub fn by_name<'a>(objects: &'a Value, key: &str) -> std::collections::BTreeMap<&'a str, f64> {
    let entry = |object: &'a Value| {
        let value = object[key]
            .as_f64()
            .unwrap_or_else(|| panic!("no {key} in {object}"));
        (object["name"].as_str().unwrap(), value)
    };
    list(objects).iter().map(entry).collect()
}
