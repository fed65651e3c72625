//! The sentences for the signs of an interceptor.

use super::{NAMES, of_failure};
use crate::discovery::vetting::Sign;
use crate::model::some_of;

pub(super) fn of_sign(sign: &Sign) -> String {
    match sign {
        Sign::Recursion => "the answer offers recursion, which the service does not".into(),
        Sign::NoRecursion => "the service offers recursion, but this answer does not".into(),
        Sign::TooFast { answer, path } => {
            format!("the answer came in {answer}, but the path to the service takes {path}")
        }
        Sign::Ubiquitous(name) => {
            format!("the identifier {name} answers for several unrelated services")
        }
        Sign::NewlyAdjacent => "the service is suddenly the first hop; in the earlier run it was \
             behind a router"
            .into(),
        Sign::AdjacentButListed => {
            "the service is the first hop, where the list puts this node behind a router".into()
        }
        Sign::SlowFirstHop { answer } => format!(
            "the trace ends at the vantage point's first hop, but the answer takes {answer}, as \
             it does through a proxy"
        ),
        Sign::Error(failure, zone) => format!(
            "{}; other vantage points get answers for the zone, so something on this path answers \
             in the service's place",
            of_failure(*failure, zone)
        ),
        Sign::ForeignName { names, has_router } => {
            let path = if *has_router {
                "the traceroute shows no separate node for it"
            } else {
                "no traceroute shows whether it is an interceptor near the vantage point or a \
                 masquerading node"
            };
            let names = some_of(names, NAMES);
            format!("the identifier {names} is foreign to the service, and {path}")
        }
        Sign::SetAside(reason, names) => {
            let answer = match some_of(names, NAMES) {
                names if names.is_empty() => "an answer without an identifier".to_owned(),
                names => format!("the answer from {names}"),
            };
            format!("{answer} is set aside, because {}", reason.describe().1)
        }
    }
}
