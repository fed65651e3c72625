//! The demo of the monitor, on a generated week.

use std::path::Path;

use super::run_command;
use crate::formats::observations::generated_week;
use crate::io::sink::write_whole;

const CONFIG: &str = r#"version = 1
state = "state"

[[watch]]
name = "example"
source = "folder"
folder = "runs"
"#;

pub(super) fn run(folder: &Path) -> anyhow::Result<()> {
    let folder = std::path::absolute(folder)?;
    std::env::set_current_dir(&folder)?;
    std::fs::create_dir_all("runs")?;
    for (name, records) in generated_week::runs() {
        std::fs::write(Path::new("runs").join(name), records)?;
    }
    write_whole(Some(Path::new("monitor.toml")), CONFIG.as_bytes())?;
    let command = "monitor monitor.toml --once -o status.html";
    let preface =
        format!("This week of hourly runs is generated, not measured.\n\n$ anyscope {command}\n");
    write_whole(None, preface.as_bytes())?;
    run_command(command)?;
    let closing = format!(
        "\nThe status page, with the timeline: {}\n",
        folder.join("status.html").display()
    );
    write_whole(None, closing.as_bytes())
}
