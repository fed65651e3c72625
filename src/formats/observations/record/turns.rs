//! Tells a balancer from a change of route, where the identifier changes within a flow.
//!
//! A balancer such as dnsdist picks a server for each query, so identifiers come back: A, B, A. After a
//! change of route the old ones are gone: A, A, B, B. The replies are therefore cut into stretches
//! wherever no earlier identifier returns, and each stretch is taken to have had one route.

use std::ops::Range;

use serde::Serialize;

use crate::formats::wire::dns::Reply;
use crate::model::Identifier;

/// RFC 5001 lets an NSID be a counter or a nonce. So many without a repeat are taken for one.
const NONCE_REPLIES: usize = 5;

/// Fewer do where the CHAOS name stays the same meanwhile.
const NONCE_REPLIES_BESIDE_A_NAME: usize = 3;

/// Why the identifier changed within a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Change {
    /// Servers took turns, and all of them along the traced route.
    Balancer,
    /// Some server was not heard again, so the route may have changed.
    Route,
    /// The NSID differed in every reply, so it names nothing.
    Nonce,
}

/// Which server gave each of a flow's replies.
pub(crate) struct Turns<'a> {
    /// For each reply, what tells its server from the others. All are `None` if there was only one.
    pub(crate) servers: Vec<Option<Server<'a>>>,
    pub(crate) nsid_is_nonce: bool,
    /// The replies that came along one route: the traced one, or without a trace the longest-lived.
    pub(crate) on_route: Range<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Server<'a> {
    Named(&'a Identifier),
    /// It would not answer a question for the identifier that another server answered.
    Anonymous,
}

impl<'a> Turns<'a> {
    /// `before_trace` counts the replies that came before the trace, if any came after it too.
    pub(crate) fn of(
        replies: &[&'a Reply],
        before_trace: Option<usize>,
        identity_name: Option<&str>,
    ) -> Self {
        let is_identity = |reply: &Reply| {
            let asked = reply.subject().is_some_and(|question| {
                question.asks_identity(None) || question.asks_identity(identity_name)
            });
            asked && !reply.is_truncated() && !reply.may_refuse_edns()
                || asked && reply.value.is_some()
        };
        let identities = Vec::from_iter(replies.iter().copied().filter(|reply| is_identity(reply)));
        let differs = |reply: &Reply| {
            let mut others = identities.iter();
            others.any(|other| other.subject() == reply.subject() && other.value != reply.value)
        };
        let names_vary = identities.iter().any(|reply| differs(reply));
        let mut nsids = Vec::from_iter(replies.iter().filter_map(|reply| reply.nsid.as_ref()));
        let with_nsid = nsids.len();
        nsids.sort_unstable();
        nsids.dedup();
        let mut names = identities.iter().filter_map(|reply| reply.value.as_ref());
        let first_name = names.next();
        let needed = match first_name {
            Some(_) if names.any(|name| Some(name) == first_name) => NONCE_REPLIES_BESIDE_A_NAME,
            _ => NONCE_REPLIES,
        };
        let nsid_is_nonce = !names_vary && nsids.len() == with_nsid && with_nsid >= needed;
        let nsids_vary = nsids.len() > 1 && !nsid_is_nonce;
        let server_of = |reply: &&'a Reply| match (&reply.nsid, &reply.value) {
            (Some(nsid), _) if nsids_vary => Some(Server::Named(nsid)),
            _ if !(names_vary && is_identity(reply)) => None,
            (_, Some(name)) => Some(Server::Named(name)),
            (_, None) => differs(reply).then_some(Server::Anonymous),
        };
        let servers = Vec::from_iter(replies.iter().map(server_of));
        Self {
            on_route: on_route(&servers, before_trace),
            servers,
            nsid_is_nonce,
        }
    }

    pub(crate) fn several_servers(&self) -> bool {
        self.servers.iter().any(Option::is_some)
    }

    pub(crate) fn change(&self) -> Option<Change> {
        if !self.several_servers() {
            return self.nsid_is_nonce.then_some(Change::Nonce);
        }
        Some(if self.on_route.len() == self.servers.len() {
            Change::Balancer
        } else {
            Change::Route
        })
    }
}

fn on_route(servers: &[Option<Server<'_>>], before_trace: Option<usize>) -> Range<usize> {
    let mut stretches: Vec<Range<usize>> = Vec::new();
    for (index, server) in servers
        .iter()
        .enumerate()
        .filter(|(_, server)| server.is_some())
    {
        let end = servers
            .iter()
            .rposition(|later| later == server)
            .unwrap_or(index)
            + 1;
        match stretches.last_mut() {
            Some(stretch) if index < stretch.end => stretch.end = stretch.end.max(end),
            Some(_) => stretches.push(index..end),
            None => stretches.push(0..end),
        }
    }
    match stretches.last_mut() {
        Some(last) => last.end = servers.len(),
        None => return 0..servers.len(),
    }
    let mut stretches = stretches.into_iter();
    let chosen = match before_trace {
        Some(trace) => stretches.find(|stretch| stretch.start < trace && trace < stretch.end),
        None => stretches.max_by_key(Range::len),
    };
    chosen.unwrap_or(0..0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::wire::dns::tests::txt_reply;
    use crate::formats::wire::dns::{HOSTNAME_BIND, Question};

    /// Each letter is a reply with that NSID, and the bar is the trace.
    fn change(flow: &str, chaos_name: impl Fn(u8) -> Option<u8>) -> (Option<Change>, Range<usize>) {
        let reply = |letter: u8| {
            let name = Vec::from_iter(chaos_name(letter));
            let message = txt_reply(&Question::chaos(HOSTNAME_BIND), &[&[&name]]);
            let mut reply = Reply::parse(&message.to_vec().unwrap()).unwrap();
            reply.nsid = Identifier::new(&[letter]);
            reply
        };
        let replies = Vec::from_iter(flow.bytes().filter(|&letter| letter != b'|').map(reply));
        let turns = Turns::of(&Vec::from_iter(&replies), flow.find('|'), None);
        (turns.change(), turns.on_route)
    }

    #[test]
    fn identifiers_that_return_across_the_trace_are_a_balancer() {
        assert_eq!(change("aaa|a", Some), (None, 0..4));
        assert_eq!(change("abc|bca", Some), (Some(Change::Balancer), 0..6));
    }

    #[test]
    fn a_change_of_route_keeps_only_the_servers_on_the_traced_side() {
        assert_eq!(change("aaa|bbb", Some), (Some(Change::Route), 0..0));
        assert_eq!(change("aba|cdc", Some), (Some(Change::Route), 0..0));
        assert_eq!(change("aab|bb", Some), (Some(Change::Route), 2..5));
    }

    #[test]
    fn an_nsid_that_never_repeats_is_a_nonce_unless_the_name_changes_too() {
        assert_eq!(change("abcd|e", |_| None).0, Some(Change::Nonce));
        assert_eq!(change("abc|d", |_| None).0, Some(Change::Route));
        assert_eq!(change("ab|c", |_| Some(b'n')).0, Some(Change::Nonce));
        assert_eq!(change("abcd|e", Some).0, Some(Change::Route));
    }
}
