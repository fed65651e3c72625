//! The HTML report in headless Chromium. `tests/browser/page.js` holds the checks.

use super::reports::hostile;

#[test]
fn the_page_works_in_chromium() {
    let scratch = hostile();
    let script = "anyscope nodes t.csv -o hostile.html
        anyscope nodes $PROJECT/fixtures/demo/recording.jsonl.gz --truth $PROJECT/fixtures/demo/truth.csv -o demo.html
        unshare --map-root-user --net node $PROJECT/tests/browser/page.js";
    assert!(scratch.shell(script).ok().out.contains("all checks passed"));
}
