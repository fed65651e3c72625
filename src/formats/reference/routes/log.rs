//! What files of routes say, which is replayed in the order of its times and not of the files.

use std::collections::BTreeSet;

use crate::model::{Asn, Peer, RouteTable, Time, Update};

pub(super) enum Event {
    /// A table has all the routes of these peers, each given with whether that is of IPv4. Its entries follow.
    Table(BTreeSet<(Peer, bool)>, Time),
    /// With the AS path's sequence, and the set that it may end in.
    Announcement(Update, Vec<Asn>, BTreeSet<Asn>),
    Withdrawal(Update),
}

/// Adds the events to `table`. A route of `earlier` that a later table lacks counts as withdrawn.
pub(super) fn replay(mut events: Vec<Event>, table: &mut RouteTable, earlier: &RouteTable) {
    events.sort_by_key(|event| match event {
        Event::Table(_, time) => (Some(*time), 0),
        Event::Announcement(update, ..) | Event::Withdrawal(update) => (update.time, 1),
    });
    for event in events {
        match event {
            Event::Announcement(update, sequence, set) => table.announce(update, &sequence, set),
            Event::Withdrawal(update) => table.withdraw(update),
            Event::Table(peers, time) => {
                let time = Some(time);
                let is_replaced = |held: &Update| {
                    held.time <= time && peers.contains(&(held.peer, held.prefix.addr().is_ipv4()))
                };
                let held = table.held().chain(earlier.held());
                for update in Vec::from_iter(held.filter(is_replaced)) {
                    table.withdraw(Update { time, ..update });
                }
            }
        }
    }
}
