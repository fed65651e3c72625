//! Sentences about BGP routes.

use ipnet::IpNet;

use crate::audit::evidence::{RouteFault, origin_name};
use crate::model::{Time, plural, some_of};

pub(super) fn fault(fault: &RouteFault) -> String {
    match fault {
        RouteFault::Invalid => "is invalid in the RPKI".into(),
        RouteFault::MoreSpecificThan(prefix) => {
            format!(
                "is more specific than {prefix}, and in neither the list nor the earlier routes"
            )
        }
        RouteFault::NewNeighbour {
            neighbour,
            networks,
        } => format!(
            "comes by way of {neighbour} in {}, and did not in the earlier routes. That is a new upstream, or a forged origin",
            plural(*networks, "network")
        ),
        RouteFault::OriginNotAmong(origins) => format!(
            "has an origin that is not among the expected ones ({})",
            some_of(origins.iter().copied().map(origin_name), 4)
        ),
    }
}

pub(super) fn seen(peers: usize, networks: usize, since: Option<Time>, withdrawn: usize) -> String {
    let (peers, networks) = (plural(peers, "peer"), plural(networks, "network"));
    let since = since.map_or_else(String::new, |time| format!(", from {time}"));
    match withdrawn {
        0 => format!("{peers} in {networks} saw the route{since}"),
        _ => format!("{peers} in {networks} saw the route{since}; {withdrawn} withdrew it again"),
    }
}

pub(super) fn withdrawn(prefix: IpNet, lost: usize, had: usize, time: Option<Time>) -> String {
    let time = time.map_or_else(String::new, |time| format!(", the last at {time}"));
    format!(
        "{prefix} was withdrawn in {lost} of the {} that had it{time}",
        plural(had, "network")
    )
}
