//! 200 agents and a million observations through one broker, beside 200 plain `probe` processes.

#[allow(dead_code)]
#[path = "../tests/cli/support/scratch.rs"]
mod scratch;

use scratch::Scratch;

const SCRIPT: &str = r#"
    for net in $(seq 0 19); do seq -f 198.19.$net.%g 250; done > targets
    job="--targets targets --flows 1 --trace none --rate 150 --timeout 10s"
    peak() { awk '/VmHWM/ { if ($2 > most) most = $2 } END { printf "%.0f", most / 1000 }' "$@"; }
    count() { cut -d, -f3,4 | sort | uniq -c | awk '{ all += $1 } END { print all " | " NR }'; }
    mount -t proc proc /proc

    SECONDS=0
    for n in $(seq 200); do on oslo anyscope probe $job --vp a$n -o plain-$n 2> /dev/null & done; wait
    echo "| \`probe\` | $SECONDS | $((1000000 / SECONDS)) | $(cat plain-* | count) | |"; rm plain-*

    export ANYSCOPE_BROKER=nats://198.18.1.1
    nsenter --net=/run/netns/core nats-server -js -sd store 2> /dev/null & broker=$!
    agents=()
    for n in $(seq 200); do nsenter --net=/run/netns/oslo anyscope agent --vp a$n 2> /dev/null & agents+=(/proc/$!/status); done
    for _ in $(seq 60); do on core anyscope fleet list 2> /dev/null | grep '^200 of' > /dev/null && break; sleep 1; done
    SECONDS=0
    on core /usr/bin/time -f %M -o usage anyscope fleet run $job --deadline 20m -o out
    memory="broker $(peak /proc/$broker/status), largest agent $(peak "${agents[@]}"), coordinator $(($(cat usage) / 1000))"
    echo "| \`fleet run\` | $SECONDS | $((1000000 / SECONDS)) | $(count < out) | $memory |"
"#;

fn main() {
    println!(
        "| 200 of | seconds | records a second | records | distinct | peak MB |\n|---|--:|--:|--:|--:|---|"
    );
    let outcome = Scratch::new().lab("fleet/fleet", SCRIPT);
    print!("{}\n{}", outcome.out, outcome.err);
}
