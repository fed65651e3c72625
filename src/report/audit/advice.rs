//! What to do about a finding, and how to see it again.

use crate::audit::{Blame, Check, Evidence, Finding, Kind};
use crate::model::ABSENT_LABEL_PREFIX;

impl Finding {
    pub(crate) fn advice(&self) -> &'static str {
        match (self.kind, self.blame) {
            (Kind::Delegation, _) if self.asks_for_keys() => {
                "Have the registrar publish the right DS record for the zone's key-signing key, or \
                 go back to the old key. If the zone is meant to be unsigned, have the DS removed."
            }
            (Kind::Delegation, _) => {
                "Check with the registrar that the domain is active, and that its name servers, glue \
                 and DS records are the ones that you asked for. dig +trace shows the parent's side."
            }
            (Kind::Bogus | Kind::Stale, Blame::Parent) => {
                "The fault is in a zone above this one. Tell its operator; validating resolvers \
                 reject everything below it."
            }
            (Kind::Bogus, Blame::Zone) => {
                "Have every signer publish the keys of all the others (RFC 8901), and check that \
                 no server has missed a step of a key rollover."
            }
            (Kind::Bogus, Blame::Signer) => {
                "Every node has this fault, so check the signer, and go back to the last good zone. \
                 Validating resolvers fail these names until then."
            }
            (Kind::Bogus, Blame::Path) => {
                "The same server gives sound answers to others. Check what changes replies on \
                 these paths, and these vantage points' clocks."
            }
            (Kind::Bogus, _) => {
                "Other servers answer soundly. Transfer the whole zone to this one again, or, if \
                 it signs by itself, check its signer and that the parent has its DS record."
            }
            (Kind::Missing, _) => {
                "If the name was removed on purpose, accept the finding or stop checking the name. \
                 If not, check whether the zone was published incomplete."
            }
            (Kind::Stale, Blame::Zone) => {
                "No server has a newer zone. Check what generates, signs and publishes it."
            }
            (Kind::Hijack, Blame::Signer) => {
                "No node's signatures are valid. Check the zone's signer, its keys and the trust \
                 anchor; if all three are right, every answer is forged."
            }
            (Kind::Hijack, Blame::Server) => {
                "The node's other servers answer rightly. Keep the records, and take this server \
                 out of its node until its data is explained."
            }
            (Kind::Hijack, _) => {
                "Repeat the query from these vantage points, keep the records, and tell the \
                 operator and the network that the router belongs to."
            }
            (Kind::Route, _) if self.is_withdrawal() => {
                "Check the prefix at a looking glass, since a filtered table lacks it too. If it is \
                 gone, have the operator check the nodes' BGP sessions and the upstreams' filters."
            }
            (Kind::Route, _) => {
                "Ask the operator whether the route is theirs. If it is, add it to the list and \
                 the ROAs; if not, contact the origin's upstreams."
            }
            (Kind::Outage, Blame::Node) => {
                "Check that the name server runs, and withdraw the node's route until it does."
            }
            (Kind::Outage, Blame::Server) => {
                "The node still answers other vantage points. Check each of its servers and links."
            }
            (Kind::Outage, Blame::Address | Blame::Signer) => {
                "Check that a name server listens on this address, that no firewall drops its \
                 queries, and that its prefix is announced."
            }
            (Kind::Unreachable, Blame::VantagePoint) => {
                "Check these vantage points' own uplinks first, since their packets get no further."
            }
            (Kind::Outage | Kind::Unreachable, _) => {
                "Ask who runs the last router on these paths; if it is a node's, check that \
                 node. Probing with --whole-path shows the hops before it."
            }
            (Kind::Masquerade, _) => {
                "Ask the operator whether this node is theirs, and add its router to the list if \
                 so. Probe it with --check to see whether its answers are false."
            }
            (Kind::Lame, Blame::Node) => {
                "Load the zone on this node, or withdraw its route: its clients get no answers."
            }
            (Kind::Lame, Blame::Server) => {
                "Load the zone on this server, or take the server out of its node's balancer."
            }
            (Kind::Lame, _) => {
                "No node of this address serves the zone. Check the zone's data, its transfers \
                 and its expiry, and the name server's log."
            }
            (Kind::Stale, Blame::Signer) => {
                "Sign the zone again. No node has newer signatures, so a transfer will not help, \
                 and validating resolvers reject whatever has expired."
            }
            (Kind::Stale, Blame::Address) => {
                "Check the zone transfers to this address, and that the primary's serial has not gone \
                 back. Its answers are useless once their signatures or the zone have expired."
            }
            (Kind::Stale, _) => {
                "Check the node's zone transfers. Its answers are out of date, and useless once \
                 their signatures or the zone have expired."
            }
            (Kind::Leak, _) => {
                "Ask the node's host to stop exporting its route, which is meant to stay local."
            }
            (Kind::Degraded | Kind::Withdrawn, Blame::Path) => {
                "Check these vantage points' own networks, or add one elsewhere that reaches the same node."
            }
            (Kind::Degraded, Blame::Server) => {
                "Check each server and link behind the node's balancer, and take the dead one out."
            }
            (Kind::Degraded, _) if self.checks.iter().eq([&Check::Tcp]) => {
                "Check the firewall and the name server's limits for TCP port 53. Resolvers need it for every truncated answer."
            }
            (Kind::Degraded, _) if self.asks_for_keys() => {
                "Check the MTU of the node's links, and whether a firewall drops fragments, large replies or ICMP."
            }
            (Kind::Degraded, Blame::Address) => {
                "Check the load and the links of everything behind this address, and what has lately changed for all of it."
            }
            (Kind::Degraded, _) => {
                "Check the node's load, links and peerings, and withdraw its route if its clients would fare better elsewhere. Accept the finding if the change is to stay."
            }
            (Kind::Withdrawn, _) => {
                "Check the node's BGP sessions, and the health check that withdraws its route. Accept the finding if the node has been closed."
            }
            (Kind::Blind, Blame::VantagePoint) => {
                "Repair the vantage points' own uplinks. Until then, the state of the service is \
                 unknown."
            }
            (Kind::Blind, _) => {
                "Repair what the evidence names, or accept the finding if that is to stay. Until \
                 then, a fault of the service may go unnoticed."
            }
            (Kind::Interception, _) => {
                "Leave these vantage points out of measurements, or ask their networks what \
                 answers on port 53."
            }
            (Kind::Unlisted, _) => "Ask the operator to confirm the node, and add it to the list.",
        }
    }

    fn is_withdrawal(&self) -> bool {
        (self.evidence.iter()).any(|one| matches!(one, Evidence::PrefixWithdrawn { .. }))
    }

    fn asks_for_keys(&self) -> bool {
        self.question
            .as_ref()
            .is_some_and(|question| question.ends_with(" DNSKEY"))
    }

    /// The command that repeats its evidence, if it is run at one of its vantage points.
    pub(crate) fn command(&self) -> Option<String> {
        let (name, class_and_type) = self.question.as_ref()?.split_once(' ')?;
        let name = match name.strip_prefix("*.") {
            Some(zone) => format!("{ABSENT_LABEL_PREFIX}1.{zone}"),
            None => name.to_owned(),
        };
        // dig would take a name that starts with a sign for an option or a server.
        let flag = if name.starts_with(['-', '+', '@', '%']) {
            "-q "
        } else {
            ""
        };
        let rest: Vec<_> = class_and_type.split(' ').map(shell_word).collect();
        let is_signed = [Check::Signatures, Check::Freshness]
            .iter()
            .any(|one| self.checks.contains(one));
        let options = if is_signed || self.kind == Kind::Degraded && self.asks_for_keys() {
            " +dnssec"
        } else if self.checks.iter().eq([&Check::Tcp]) {
            " +tcp"
        } else {
            ""
        };
        Some(format!(
            "dig @{} {flag}{} {} +norecurse +nsid{options}",
            self.addresses.first()?,
            shell_word(&name),
            rest.join(" "),
        ))
    }
}

/// A name comes from the network, and must stay one word of text in a shell.
pub(crate) fn shell_word(text: &str) -> String {
    if text
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "._-/".contains(c))
    {
        return text.to_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn command(question: &str) -> Vec<String> {
        let mut finding = Finding::new(Kind::Hijack, "", Vec::new());
        finding.addresses.insert([192, 0, 2, 53].into());
        finding.question = Some(question.to_owned());
        shlex::split(&finding.command().unwrap()).unwrap()
    }

    #[test]
    fn the_command_asks_the_findings_question() {
        let words = command("*.example. A").join(" ");
        assert_eq!(
            words,
            "dig @192.0.2.53 anyscope-nx-1.example. A +norecurse +nsid"
        );
    }

    #[test]
    fn a_hostile_name_stays_a_name() {
        assert_eq!(
            command("-f';$(id)`x`. A")[2..5],
            ["-q", "-f';$(id)`x`.", "A"]
        );
    }
}
