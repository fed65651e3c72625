//! `diff`.

use serde_json::{Value, json};

use crate::support::*;

/// Each word is a vantage point and the identifier that it got, as in `1=b1-lax`.
fn diff(old: &str, new: &str) -> (i32, Value) {
    let table = |words: &str| {
        let row =
            |(time, word): (usize, &str)| format!("{time},{}\n", word.replace('=', ",192.0.2.53,"));
        format!(
            "time,vantage_point,target,identifier\n{}",
            words.split(' ').enumerate().map(row).collect::<String>()
        )
    };
    let outcome = Scratch::with("old", table(old))
        .write("new", table(new))
        .run("diff old new --json");
    (outcome.code, outcome.json()["services"][0].take())
}

#[test]
fn a_vanished_node_differs_from_one_whose_witnesses_are_absent() {
    let (code, service) = diff(
        "1=b1-lax 2=b1-mia 3=b1-sin 4=b1-lax 6=b1-mia 7=b1-lax",
        "1=b2-lax 2=b1-lax 4=b1-ams 5=b1-scl 6=b1-lax 7=b1-ams",
    );
    let names = ["appeared", "vanished", "unobserved", "newly_observed"]
        .map(|change| each(&service[change], "name"));
    assert_eq!(
        (code, names),
        (1, [["ams"], ["mia"], ["sin"], ["scl"]].map(Vec::from))
    );
    assert_eq!(
        service["moved"][0],
        json!({"vantage_point": "4", "from": ["lax"], "to": ["ams"]})
    );
    assert_eq!(list(&service["moved"]).len(), 4);
}

#[test]
fn the_headline_has_a_node_that_only_new_vantage_points_see() {
    let old = "vantage_point,target,identifier\n1,192.0.2.53,b1-lax\n";
    let new = format!("{old}2,192.0.2.53,b1-mia\n");
    let outcome = Scratch::with("old", old)
        .write("new", new)
        .run("diff old new");
    let text = outcome.ok().out.replace('\n', " ");
    assert!(
        text.starts_with("No node appeared") && text.contains("shows 1 further node,"),
        "{text}"
    );
}

#[test]
fn one_vantage_point_alone_makes_no_node_appear_or_vanish_but_is_reported() {
    for new in ["1=b1-lax 2=b1-ams", "1=b1-lax 2= 2= 2="] {
        let (code, service) = diff("1=b1-lax 2=b1-mia", new);
        assert!(list(&service["appeared"]).is_empty() && list(&service["vanished"]).is_empty());
        assert_eq!(
            (code, each(&service["unobserved"], "name")),
            (1, vec!["mia"])
        );
    }
}

#[test]
fn other_servers_other_witnesses_and_one_lost_packet_are_no_change() {
    assert_eq!(
        diff(
            "1=b1-lax 2=b1-mia 3=b1-sin 4=b1-lax 4=b1-mia",
            "1=b3-lax 2= 4=b2-lax 9=b1-ams"
        )
        .0,
        0
    );
}

#[test]
fn a_node_whose_witnesses_keep_getting_no_reply_has_vanished() {
    assert_eq!(
        each(
            &diff("1=b1-lax 2=b1-mia 3=b1-mia", "1=b1-lax 2= 2= 2= 3= 3=").1["vanished"],
            "name"
        ),
        ["mia"]
    );
}
