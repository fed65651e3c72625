//! The tables of `docs/figures.md` that say how right each method is. Needs `../shared/data`.

#[allow(dead_code)]
#[path = "../tests/cli"]
mod tests {
    pub mod support;
}

use serde_json::Value;
use tests::support::{Scratch, number, sets, simulation, worlds};

const METHODS: [&str; 5] = ["auto", "ace", "chaos", "traceroute", "latency"];

/// The nodes found, and with a list: true positives, overcounts, extra, false merges.
fn cell(service: &Value) -> String {
    let figures = ["true_positives", "overcounts", "extra", "false_merges"]
        .map(|key| service["score"][key].to_string());
    match (number(&service["node_count"]), &service["score"]) {
        (0.0, _) => "-".to_owned(),
        (nodes, Value::Null) => format!("**{nodes}**"),
        (nodes, _) => format!("**{nodes}** ({})", figures.join("/")),
    }
}

fn main() {
    let scratch = Scratch::new();
    let row = |name: &str, set: &str| {
        let services = METHODS.map(|method| scratch.nodes(&format!("{set} --method {method}")));
        let listed = services[0]["score"]["listed"]
            .as_u64()
            .map(|listed| listed.to_string());
        println!(
            "| {name} | {} | {} to {} | {} |",
            listed.unwrap_or_default(),
            services[0]["at_least"],
            services[0]["at_most"],
            services.each_ref().map(cell).join(" | ")
        );
    };
    println!(
        "| set | listed | bounds | {} |\n|---|--:|--:|---|---|---|---|---|",
        METHODS.join(" | ")
    );
    row("OpenDNS 2017", &sets::opendns());
    let located = |set: &str| format!("{set} {}", sets::positions());
    row("the same, with positions", &located(&sets::opendns()));
    row("the same, hashed", &sets::hashed_opendns(&scratch));
    for (name, set) in [
        ("B root 2018", sets::b_root()),
        ("E root 2021", sets::e_root()),
    ] {
        row(name, &set);
        row("the same, with positions", &located(&set));
        row("the same, no rules", &format!("{set} --no-built-in-rules"));
    }
    row("Google 2017", &sets::google());
    row("the same, with positions", &located(&sets::google()));
    row("F root 2015, traces", &sets::f_root());
    for letter in ["f", "k"] {
        row(
            &format!("{} root 2015, RTTs", letter.to_uppercase()),
            &sets::data(&format!("tables/{letter}-root-2015-rtt.csv.gz")),
        );
    }
    let (k_root, sites) = sets::k_root_with_routers(&scratch);
    row(&format!("K root's names, {sites} made-up routers"), &k_root);
    for (name, opaque) in [("simulation, named", false), ("simulation, hashed", true)] {
        simulation::write(&scratch, 1000, 100_000, opaque, 1);
        row(name, "observations.csv --truth truth.csv");
    }

    println!("\n| probes of OpenDNS | auto | ace | chaos |\n|--:|--:|--:|--:|");
    for size in [242, 1000] {
        let scores = sets::opendns_subsets(size, &METHODS[..3]);
        println!(
            "| {size} | {:.3} | {:.3} | {:.3} |",
            scores[0], scores[1], scores[2]
        );
    }

    println!();
    for letter in ["f", "k"] {
        let sets::ByRtts {
            found,
            repeats,
            well_placed,
        } = sets::by_rtts(letter);
        println!(
            "{letter} root by RTTs: {found} nodes, {repeats} twice, {well_placed} within 100 km"
        );
    }
    println!(
        "\n| vantage points | misplaced | true nodes | auto | iGreedy | latency | truth above the bounds |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    for misplaced in [0.0, 0.015] {
        for size in [20, 100, 300, 1000, 3000, 10_000] {
            let sums = sets::by_thinned_rtts(size, misplaced);
            let [by_igreedy, its_repeats] = sums.by_igreedy;
            println!(
                "| {size} | {misplaced} | {} | {} + {} | {by_igreedy} + {its_repeats} | {} | {} of {} |",
                sums.true_nodes,
                sums.found,
                sums.repeats,
                sums.by_disjoint_discs,
                sums.above_bounds,
                sums.subsets
            );
        }
    }
    for flag in ["", "--no-built-in-rules"] {
        let sets::Placed {
            listed,
            placed,
            right,
        } = sets::placed_roots(flag);
        println!(
            "Of {listed} identifiers of root servers, {placed} are placed and {right} rightly {flag}"
        );
    }
    println!(
        "The nodes of F and K as unicast addresses: {:?}",
        sets::verdicts_on_single_nodes()
    );

    println!(
        "Impossible members of Google's nodes: {:.1}%",
        100.0 * sets::impossible_members_of_google()
    );

    // The tests use the seeds below 1,000.
    let result = worlds::calibrate(1000..1200);
    println!(
        "\nOf 200 worlds, {} have the truth outside the bounds. The median width is {:.0}%. {} of {} high nodes are wrong.",
        result.misses.len(),
        100.0 * result.widths[result.widths.len() / 2],
        result.wrong_high_nodes.len(),
        result.high_nodes
    );

    println!("\n| operator | nodes | found | bounds | exact |\n|---|--:|--:|--:|--:|");
    for sets::Operator {
        name,
        true_nodes,
        counts,
        exact,
    } in sets::operators()
    {
        let [low, count, high] = counts;
        println!("| {name} | {true_nodes} | {count} | {low} to {high} | {exact} |");
    }

    println!("\n| letter | entries | grouped alike | exceptions |\n|---|--:|--:|---|");
    for letter in 'a'..='m' {
        let (entries, mut exceptions) = sets::grouping(letter);
        let alike = entries - exceptions.len();
        exceptions.dedup();
        if entries > 0 {
            println!(
                "| {} | {entries} | {alike} | {} |",
                letter.to_ascii_uppercase(),
                exceptions.join(", ")
            );
        }
    }

    println!("\n| probes | chosen | random |\n|--:|--:|--:|");
    for budget in [5, 10, 20, 40] {
        let (chosen, random) = sets::held_out_choice(budget);
        println!(
            "| {budget} | {:.0}% | {:.0}% |",
            100.0 * chosen,
            100.0 * random
        );
    }
}
