//! For every reader of text: deleting or inserting a line never changes a result without a warning,
//! unless the line is a whole record. Transcripts have this test beside their reader.

use crate::support::*;

/// A command that reads the file `in`, and that file. A line that is a whole record starts with `*`.
const SAMPLES: [(&str, &str); 28] = [
    (
        "nodes in",
        "A title\nvantage_point,target,identifier,note\n*1,192.0.2.53,odin,\n2,192.0.2.53,zeus,\"two\nlines\"\n*3,192.0.2.53,thor,",
    ),
    (
        "nodes in",
        "[\n{\n\"type\": \"ping\",\n\"prb_id\": 1,\n\"dst_addr\": \"192.0.2.53\",\n\"min\": 5.0\n}\n]",
    ),
    (
        "nodes in",
        "*{\"type\":\"ping\",\"prb_id\":1,\"dst_addr\":\"192.0.2.53\",\"min\":5.0}\n*{\"type\":\"ping\",\"prb_id\":2,\"dst_addr\":\"192.0.2.53\",\"min\":6.0}",
    ),
    (
        "nodes seen --truth in",
        "node,identifiers\n*ams,odin\n*syd,zeus",
    ),
    (
        "nodes seen --vantage in",
        "vantage_point,latitude,longitude\n*1,52.3,4.9\n*2,-33.9,151.2",
    ),
    (
        "nodes seen --rules in",
        "version = 1\n[[rule]]\nprovider = 'Example'\npattern = '(?<node>od)in'",
    ),
    (
        "survey seen --targets in",
        "address,zone\n*192.0.2.53,example\n*192.0.2.54,test",
    ),
    ("survey seen --targets in", "*192.0.2.53\n*192.0.2.54"),
    (
        "targets --zone-file in",
        ". 60 IN SOA a. b. (\n1 2 3\n4 5 )\n*example. 60 IN NS ns.example.\n*ns.example. 60 IN A 192.0.2.53",
    ),
    (
        "audit seen --routes routes --vrps in",
        "ASN,IP Prefix,Max Length,Trust Anchor\n*AS64500,192.0.2.0/23,24,x\n*AS64501,198.51.100.0/24,24,x",
    ),
    (
        "audit seen --routes routes --vrps in",
        "{\"roas\": [\n{\n\"asn\": 64500,\n\"maxLength\": 24,\n\"prefix\": \"192.0.2.0/23\"\n}\n]}",
    ),
    (
        "catchment map in",
        "block,node\n*198.19.1.0/24,ams\n*198.19.2.0/24,syd",
    ),
    (
        "catchment map in",
        "# Measurement type: Verfploeter\nrx,addr,ttl\n*ams,198.19.1.1,50\n*syd,198.19.2.1,50",
    ),
    (
        "catchment map map --hitlist in",
        "*198.19.1.1\n*198.19.2.1\n*198.19.3.1",
    ),
    (
        "catchment map map --asn in",
        "*198.19.0.0\t16\t64500\n*198.18.0.0\t16\t64501",
    ),
    (
        "catchment predict map --load in",
        "block,queries\n*198.19.1.0/24,5\n*198.19.2.0/24,7",
    ),
    (
        "catchment predict map --load load --capacity in",
        "node,capacity\n*ams,5\n*syd,7",
    ),
    (
        "efficiency report in",
        "client,node,rtt_ms\n*198.19.1.1,service,30\n*198.19.1.1,ams,10\n*198.19.1.1,syd,30",
    ),
    (
        "traffic extract in -o $(mktemp -dp .)",
        "time,src,dst,prot,tcp_hs_rtt,server_location\n*1767225600000,198.19.1.1,192.0.2.53,6,25,ams\n*1767225601000,198.19.2.1,192.0.2.53,17,,ams",
    ),
    (
        "catchment map map --hitlist hitlist --exclude in",
        "*198.19.7.0/24\n*198.19.8.0/24",
    ),
    (
        "sla $PROJECT/fixtures/demo/recording.jsonl.gz --limits in",
        "version = 1\n*udp_ms = 400\n*tcp_ms = 900",
    ),
    (
        "traffic share in",
        "service: a.example\nstart-period: 2026-01-01T00:00:00Z\nmetric: traffic-volume\ndns-udp-queries-received-ipv4: 900\ndns-udp-queries-received-ipv6: 80\ndns-tcp-queries-received-ipv4: 15\ndns-tcp-queries-received-ipv6: 5",
    ),
    (
        "nodes seen --truth in",
        "IPv4: 192.0.2.53\nInstances:\n*- {Town: Amsterdam, Country: NL, Latitude: 52.3, Longitude: 4.9, Sites: 1}\n*- {Town: Sydney, Country: AU, Latitude: -33.9, Longitude: 151.2, Sites: 1}",
    ),
    (
        "nodes seen --truth in",
        "IPv4: 192.0.2.53\nInstances:\n- Town: Amsterdam\n  Country: NL\n  Latitude: 52.3\n  Longitude: 4.9\n- Town: Sydney\n  Country: AU\n  Latitude: -33.9\n  Longitude: 151.2",
    ),
    (
        "audit $PROJECT/fixtures/formats/delegation/records.jsonl --trust-anchor in --fail-on critical",
        ". IN DS 47100 13 2 (\n4485b0edb98706d44e7602fcbe6d9228\n10d900093e4df58de16c308717c61447 )",
    ),
    (
        "audit $PROJECT/fixtures/formats/delegation/records.jsonl --trust-anchor in --fail-on critical",
        ". IN DNSKEY 257 3 13 (\nOBnMsFBRX2y0jumlM7VHTnfPW7PHjSBD\nKru2JHiH2mvtsqLTA/yK1MD+TqHIL65K\nryimxC4kpwfXmkrrFejuDg== )",
    ),
    (
        "audit seen --routes routes --vrps in",
        "URI,ASN,IP Prefix,Max Length,Not Before,Not After\n*x,AS64500,192.0.2.0/23,24,,\n*y,AS64501,198.51.100.0/24,24,,",
    ),
    (
        "nodes seen --vantage in",
        "{\"objects\": [\n{\n\"id\": 1,\n\"latitude\": 52.3,\n\"longitude\": 4.9\n}\n]}",
    ),
];

const ROUTES: &str = r#"{"data_call_name": "looking-glass", "data": {"rrcs": [{"rrc": "RRC00", "peers": [
    {"prefix": "192.0.2.0/24", "peer": "198.18.0.1", "as_path": "64510 64500"},
    {"prefix": "192.0.2.0/24", "peer": "198.18.0.2", "as_path": "64511 64500"}]}]}}"#;

const STRAYS: [&str; 6] = ["", "# a note", "What is this?", "7", "\"", "-- More --"];

/// Each is described, and has the lines of a file.
fn changes<'a>(marked: &[&'a str], lines: &[&'a str]) -> Vec<(String, Vec<&'a str>)> {
    let is_record = |line: &str| line.starts_with('*');
    let insertions = Vec::from_iter(
        STRAYS
            .into_iter()
            .chain(marked.iter().copied().filter(|line| !is_record(line))),
    );
    let mut changes = Vec::new();
    for at in 0..=lines.len() {
        let (before, after) = lines.split_at(at);
        if marked.get(at).is_some_and(|line| !is_record(line)) {
            changes.push((
                format!("without {:?}", after[0]),
                [before, &after[1..]].concat(),
            ));
        }
        changes.extend(insertions.iter().map(|&line| {
            (
                format!("with {line:?} at {at}"),
                [before, &[line], after].concat(),
            )
        }));
    }
    changes
}

#[test]
fn no_line_can_be_deleted_or_inserted_without_a_warning_if_that_changes_the_result() {
    let scratch = Scratch::with(
        "seen",
        "vantage_point,target,identifier,rtt_ms\n1,192.0.2.53,odin,1\n2,192.0.2.53,zeus,1\n",
    );
    scratch.write("map", "block,node\n198.19.1.0/24,ams\n198.19.2.0/24,syd\n");
    scratch
        .write("load", "block,queries\n198.19.1.0/24,5\n")
        .write("routes", ROUTES);
    scratch.write("hitlist", "198.19.1.1\n198.19.2.1\n198.19.7.1\n");
    let mut silent = Vec::new();
    for (command, sample) in SAMPLES {
        let run = |lines: &[&str]| {
            scratch.write("in", lines.join("\n") + "\n").shell(&format!(
                "unshare --map-root-user --net anyscope {command} --json"
            ))
        };
        let marked = Vec::from_iter(sample.lines());
        let lines = Vec::from_iter(marked.iter().map(|line| line.trim_start_matches('*')));
        let right = run(&lines).ok();
        for (change, lines) in changes(&marked, &lines) {
            let outcome = run(&lines);
            assert!(outcome.code <= 2, "{command}, {change}: {}", outcome.err);
            if outcome.out != right.out && outcome.err == right.err {
                silent.push(format!("{command}, {change}, in {:?}", marked[0]));
            }
        }
    }
    assert_eq!(silent, [""; 0]);
}
