//! Audits a run against an earlier one, and fails if somebody should be paged.
//!
//! `cargo run --example audit_against_baseline fixtures/cases/audit/hijack-day{1,2}.jsonl`

use std::collections::BTreeSet;
use std::error::Error;
use std::process::ExitCode;

use anyscope::{AuditOptions, Measurements, Severity, Verdict};

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let files: Vec<String> = std::env::args().skip(1).collect();
    let [earlier, later] = &files[..] else {
        return Err("name the earlier run and the later one".into());
    };
    let baseline = Measurements::read(&[earlier], None)?;
    let mut options = AuditOptions::default();
    options.baseline = Some(&baseline);
    let audit = Measurements::read(&[later], None)?.audit_with(&options)?;

    for finding in &audit.findings {
        println!("{:?} at {:?}", finding.kind(), finding.nodes);
    }
    let unchecked = audit
        .results
        .iter()
        .filter(|result| result.verdict == Verdict::Unchecked);
    let gaps: BTreeSet<_> = unchecked.map(|result| result.check).collect();
    println!("Not checked at every node: {gaps:?}");

    let must_page = audit
        .findings
        .iter()
        .any(|finding| finding.severity() >= Severity::Warning);
    Ok(ExitCode::from(u8::from(must_page)))
}
