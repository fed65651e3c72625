//! `catchment predict`: maps weighted by a load table.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{report, table};
use crate::support::*;

#[test]
fn load_is_weighed_and_the_busiest_hour_decides_the_fit() {
    let scratch = Scratch::with("one.csv", table("aab"));
    scratch.write("two.csv", table("abb"));
    let load = "Block;Hour;Queries;Good replies\n198.19.0.0/24;0;36000;10\n198.19.1.7;0;36000;10\n198.19.2.0/24;1;72000;80\n198.19.9.0/24;0;36000;0\n";
    scratch.write("load.csv", load);
    let maps = report(
        &scratch,
        "predict one.csv two.csv --load load.csv --capacity A=25,b=25",
    )["maps"]
        .take();
    assert_eq!(
        by_name(&maps[1]["nodes"], "share"),
        BTreeMap::from([("a", 0.25), ("b", 0.75)])
    );
    // In hour 0, a takes 20 a second and the 10 that are unmapped.
    assert_eq!(
        by_name(&maps[0]["nodes"], "peak_rate"),
        BTreeMap::from([("a", 30.0), ("b", 20.0)])
    );
    assert_eq!(
        [
            &maps[0]["unmapped_share"],
            &maps[0]["fits"],
            &maps[1]["fits"]
        ],
        [&json!(0.2), &json!(false), &json!(true)]
    );
    assert_eq!(
        report(&scratch, "predict two.csv --load load.csv --capacity a=25")["maps"][0]["fits"],
        Value::Null
    );
    assert_eq!(
        by_name(
            &report(
                &scratch,
                "predict one.csv --load load.csv --weight good-replies"
            )["maps"][0]["nodes"],
            "share"
        )["b"],
        0.8
    );
    assert!(
        scratch
            .run("catchment predict one.csv --load load.csv --weight replies")
            .err
            .contains("block and replies")
    );
    scratch.write("elsewhere.csv", "block,queries\n203.0.113.0/24,5\n");
    let nothing = report(
        &scratch,
        "predict one.csv --load elsewhere.csv --capacity a=1,b=1",
    )["maps"][0]
        .take();
    assert_eq!(
        [
            &nothing["nodes"][0]["share"],
            &nothing["fits"],
            &nothing["unmapped_share"]
        ],
        [&Value::Null, &Value::Null, &json!(1.0)]
    );
}

#[test]
fn thousands_separators_are_read_or_refused_but_never_misread() {
    let scratch = Scratch::with("map.csv", table("ab"));
    scratch.write(
        "comma.csv",
        "block,queries\n198.19.0.0/24,\"3,000\"\n198.19.1.0/24,1000\n",
    );
    assert_eq!(
        report(&scratch, "predict map.csv --load comma.csv")["maps"][0]["nodes"][0]["share"],
        0.75
    );
    scratch.write(
        "point.csv",
        "block;queries\n198.19.1.0/24;1000\n198.19.0.0/24;3.000\n",
    );
    let refused = scratch.run("catchment predict map.csv --load point.csv");
    assert!(
        refused.code == 2
            && refused
                .err
                .contains("point.csv:3: queries \"3.000\" may have"),
        "{}",
        refused.err
    );
}

#[test]
fn dates_keep_their_days_apart() {
    let scratch = Scratch::with("map.csv", table("a"));
    for (columns, first, second, rate) in [
        ("Date,Hour", "2026-01-01,7", "2026-01-02,7", 48.0),
        ("timestamp", "1767225600", "1767229200", 48.0),
        ("day", "2026-01-01", "2026-01-02", 2.0),
    ] {
        scratch.write("load.csv", format!("block,{columns},queries\n198.19.0.0/24,{first},86400\n198.19.0.0/24,{second},172800\n"));
        assert_eq!(
            report(&scratch, "predict map.csv --load load.csv")["maps"][0]["nodes"][0]["peak_rate"],
            rate,
            "{columns}"
        );
    }
}
