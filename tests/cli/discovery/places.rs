//! Where nodes are put, by their names, their routers' names and RTTs.

use serde_json::{Value, json};

use crate::support::*;

const GENEVA: &str = "46.20,6.14";

/// Each item is a count of vantage points and their `identifier,rtt_ms,latitude,longitude`.
fn table(rows: &[(usize, &str)]) -> Scratch {
    let all = rows
        .iter()
        .flat_map(|&(count, row)| std::iter::repeat_n(row, count));
    let rows = String::from_iter(
        all.enumerate()
            .map(|(point, row)| format!("{point},192.0.2.53,{row}\n")),
    );
    Scratch::with(
        "t.csv",
        format!("vantage_point,target,identifier,rtt_ms,latitude,longitude\n{rows}"),
    )
}

fn place_of<'s>(service: &'s Value, name: &str) -> &'s Value {
    let has_name = |node: &&Value| texts(&node["identifiers"]).contains(&name);
    &list(&service["nodes"]).iter().find(has_name).unwrap()["place"]
}

/// The towns of some names, or `-` for those without a place.
fn towns(names: &str) -> String {
    let rows = Vec::from_iter(names.split(' ').map(|name| (3, name)));
    let service = table(&rows).nodes("t.csv");
    let town = |name| {
        place_of(&service, name)["town"]
            .as_str()
            .map_or("-", |town| town.split([',', '/']).next().unwrap())
    };
    Vec::from_iter(names.split(' ').map(town)).join(", ")
}

#[test]
fn a_place_is_read_in_any_spelling_and_at_any_position() {
    for (names, expected) in [
        ("london1 new-york2 wien1", "London, New York City, Vienna"),
        (
            "x-all-ams1 x-all-mad1 x-all-qqq1 x-all-waw1",
            "Amsterdam, Madrid, -, Warsaw",
        ),
        (
            "r1.qlax.example r1.qsin.example r1.xmad.example",
            "Los Angeles, Singapore, Madrid",
        ),
        ("ns.id-bka.example ns.nl-ams.example", "Bekasi, Amsterdam"),
        (
            "ptlis1 frpar1 itmil1 nlams1",
            "Lisbon, Paris, Milan, Amsterdam",
        ),
        (
            "k1.linx.example k1.de-cix.example",
            "London, Frankfurt am Main",
        ),
        (
            "dnvr-c1 chic-c1 ashb-c1 sttl-c1",
            "Denver, Chicago, Ashburn, Seattle",
        ),
        (
            "r.london.on.example r.ottawa.on.example r.calgary.ab.example",
            "London, Ottawa, Calgary",
        ),
        (
            "ns.syd.x ns.mel.x ns.per.x ns.bri.x ns.ade.x",
            "Sydney, Melbourne, Perth, Brisbane, Adelaide",
        ),
        ("laca1.droot amnl1.droot", "Los Angeles, Amsterdam"),
    ] {
        assert_eq!(towns(names), expected);
    }
}

#[test]
fn words_that_only_happen_to_be_places_place_nothing() {
    for names in [
        "ns.oak.example ns.elm.example ns.fir.example ns.ash.example",
        "pegasus phoenix griffin hydra chimera cerberus",
        "odin.nic.berlin thor.nic.berlin",
        "ns1.paris.fr",
        "ns.deu.x ns.fra.x ns.gbr.x ns.aus.x ns.ind.x",
        "alice bob emma austin sofia",
        "ns-pri ns-sec ns-lab",
        "s1.mar s1.qqq s1.zzx",
    ] {
        assert!(
            !towns(names).contains(char::is_alphabetic),
            "{names}: {}",
            towns(names)
        );
    }
}

#[test]
fn one_or_two_positions_dispute_a_place_and_more_overrule_it() {
    let place = |count| {
        let scratch = table(&[(count, &format!("c01.YUL.eroot,2,{GENEVA}"))]);
        assert!(scratch.run("nodes t.csv").ok().out.contains("(disputed)"));
        place_of(&scratch.nodes("t.csv"), "c01.YUL.eroot").clone()
    };
    for (count, town, conflict) in [
        (2, "Montréal", "2 vantage points are too short"),
        (3, "Geneva", "says Montréal"),
    ] {
        let place = place(count);
        let [found, reason] = ["town", "conflict"].map(|key| place[key].as_str().unwrap());
        assert!(
            found.starts_with(town) && reason.contains(conflict),
            "{place}"
        );
    }
}

#[test]
fn a_short_rtt_settles_an_unsure_word() {
    assert_eq!(towns("r1.che r1.qqq"), "-, -");
    let service = table(&[(3, "r1.che,1,13.1,80.3"), (3, "r1.qqq")]).nodes("t.csv");
    let place = place_of(&service, "r1.che");
    assert_eq!(
        (&place["town"], &place["source"]),
        (&json!("Chennai, IN"), &json!("name-and-times"))
    );
}

#[test]
fn a_routers_reverse_name_places_a_node_unless_the_last_link_is_slow() {
    for (service_ms, source) in [(21, json!("router-name")), (90, Value::Null)] {
        let trace = format!(
            "traceroute to 192.0.2.53 (192.0.2.53), 30 hops max\n 1  ae1.cr1.madrid2.carrier.net (198.18.1.1)  2 ms\n \
             2  ae7.cr1.frankfurt1.carrier.net (198.18.2.1)  20 ms\n 3  192.0.2.53 (192.0.2.53)  {service_ms} ms\n"
        );
        let service = Scratch::with("a.txt", trace).nodes("a.txt");
        let place = &service["nodes"][0]["place"];
        assert_eq!(place["source"], source);
        assert!(
            source.is_null() || place["town"] == "Frankfurt am Main, DE",
            "{place}"
        );
    }
}

#[test]
fn a_node_is_no_overcount_of_an_entry_in_another_country() {
    for [yerevan, tbilisi] in [
        ["ns1.am-evn.example", "ns1.ge-tbs.example"],
        ["odin,2,40.2,44.5", "thor,2,41.7,44.8"],
    ] {
        let scratch = table(&[(3, yerevan), (3, tbilisi)]);
        scratch.write("list.csv", "node,latitude,longitude\nYerevan,40.27,44.63\n");
        let score = &scratch.nodes("t.csv --truth list.csv")["score"];
        assert_eq!(
            ["true_positives", "overcounts", "extra"].map(|key| number(&score[key])),
            [1.0, 0.0, 1.0]
        );
    }
}
