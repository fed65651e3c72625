//! Every threshold by which nodes are counted, with its reason.
//!
//! They are estimates, chosen with the real sets at hand. A test moves each by a quarter, and checks that
//! those counts hardly change. Shares near 1 are written as their complement, so that they can move too.

/// A number that could reasonably have been chosen a little higher or lower.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Threshold {
    name: &'static str,
    value: f64,
}

impl Threshold {
    pub(crate) fn get(self) -> f64 {
        #[cfg(test)]
        if let Some((_, factor)) = MOVED.get().filter(|(moved, _)| moved.name == self.name) {
            return self.value * factor;
        }
        self.value
    }

    /// For a threshold that counts things.
    pub(crate) fn count(self) -> usize {
        self.get().round() as usize
    }

    /// For odds and chances, which are added as logarithms.
    pub(crate) fn ln(self) -> f64 {
        self.get().ln()
    }
}

#[cfg(test)]
thread_local! {
    /// The threshold that the test moves, and the factor.
    pub(crate) static MOVED: std::cell::Cell<Option<(Threshold, f64)>> = const { std::cell::Cell::new(None) };
}

macro_rules! thresholds {
    ($($(#[$reason:meta])+ $name:ident = $value:expr;)+) => {
        $($(#[$reason])+ pub(crate) const $name: Threshold = Threshold { name: stringify!($name), value: $value };)+
        #[cfg(test)]
        pub(crate) const ALL: &[Threshold] = &[$($name),+];
    };
}

thresholds! {
    // Whose names they are.

    /// Studies of RIPE Atlas find 1 to 2% of probes intercepted, by many different boxes. So a style
    /// of names that this share of the vantage points sees is the service's own.
    OWN_STYLE_SHARE = 0.05;
    /// What at most this share of the vantage points sees is an exception to what the others see.
    EXCEPTION_SHARE = 0.2;
    /// A balancer does not give a server this many times fewer clients than the usual one gets.
    THIN_FACTOR = 10.0;
    /// Rare cases are judged by a pattern once it has been seen this often...
    CASES_FOR_A_PATTERN = 5.0;
    /// ... and this many times as often as its opposite.
    PATTERN_MAJORITY = 3.0;
    /// Separate measurements meet other queues, but one is not this many times quicker...
    TOO_FAST_FACTOR = 3.0;
    /// A difference below this many milliseconds can come from the last mile or the last link.
    LOCAL_DELAY_MS = 10.0;
    /// With this many numbers for each site word, and no other number, they number the servers.
    NUMBERS_PER_SITE = 2.0;
    /// Two addresses of one provider share their servers; this many different providers do not.
    UNRELATED_SERVICES = 3.0;
    /// With fewer names than this, what they share may be chance.
    NAMES_FOR_A_SCHEME = 3.0;
    /// For a part of a name whose role is plain, such as the only word that varies.
    ODDS_OF_A_PLAIN_ROLE = 400.0;

    // The odds that two groups of servers are one node.

    /// A router forwards a prefix along one best route, so it seldom leads to two nodes.
    CHANCE_ROUTER = 0.05;
    /// One pair of separate measurements may straddle a route change, and a block may hold a
    /// carrier's links to several nodes.
    CHANCE_WEAK = 0.25;
    /// The hop before a silent one has one more chance to branch.
    CHANCE_UPSTREAM = 0.4;
    /// Balancers are not perfectly fair, and thousands of vantage points would prove it. Counts are
    /// scaled down to this total, where 80:20 against 50:50 still passes as one node.
    MAX_EVIDENCE = 60.0;
    /// For servers that a rule puts in one node. Three vantage points each behind a router of its own
    /// outweigh it.
    ODDS_OF_STRONG_TIE = 12.0;
    /// For a shared block, or a guess at a name. Two vantage points each outweigh it.
    ODDS_OF_WEAK_TIE = 4.0;
    /// For what only tips the balance where nothing else is known.
    ODDS_OF_A_HINT = 2.0;
    /// A shared hop before silent routers can say no more than this, however many pass it.
    MAX_ODDS_OF_UPSTREAM = 3.0;
    /// The share of balancers that hash only the client's address, so that its flows never mix.
    SOURCE_HASH_SHARE = 0.25;
    /// Two groups are in doubt unless the odds for or against one node are better than this.
    SURE_ODDS = 7.0;
    /// A node of high confidence has odds this long against being part of any larger node.
    HIGH_ODDS = 19.0;
    /// The odds must be a little better than even, so that evidence that says nothing joins nothing.
    MIN_LOG_ODDS = 0.1;
    /// Results this many seconds apart were taken at one moment, with no change of route or zone between them.
    SAME_MOMENT = 60.0;
    /// An outage gives two switches, there and back. More show a balancer.
    SWITCHES_OF_A_BALANCER = 3.0;
    /// A silent stretch longer than this hides too many chances to branch.
    MAX_UPSTREAM_GAP = 2.0;

    // Positions and RTTs.

    /// About this share of RIPE Atlas's probes is misplaced (Izhikevich et al., 2024).
    WRONG_POSITION_SHARE = 0.015;
    /// A rule, a published code or an exchange gives the wrong town this often.
    WRONG_CLAIM_SHARE = 0.005;
    /// One or two vantage points that object to a place may have moved together, so they count no more than this.
    ODDS_OF_FEW_OBJECTIONS = 10.0;
    /// For a place that an RTT of about a millisecond confirms.
    MAX_ODDS_OF_RTTS = 100.0;
    /// Among this many positions or fewer a wrong one is unlikely, so each is believed by itself.
    FEW_POSITIONS = 10.0;
    /// The smallest discs that vote on a place. Larger ones agree with anything.
    JURY = 16.0;
    /// Even the best routes are this much longer than the great circle.
    LEAST_DETOUR = 0.25;
    /// A usual route is this much longer.
    USUAL_DETOUR = 0.5;
    /// A poor route is this much longer. It gives the upper bound of a count by RTTs.
    POOR_DETOUR = 1.5;
    /// An RTT below this many milliseconds is spent in the last mile, so the node is in the same town.
    SAME_TOWN_MS = 5.0;
    /// A name in two places may be a masquerader's copy. In this many, the operator gives it to every node.
    PLACES_OF_A_COMMON_NAME = 3.0;
    /// A service with this many places, beyond what wrong positions explain, may be believed to have more.
    PLACES_OF_A_LARGE_SERVICE = 4.0;
    /// One quick ping adds a node to such a service if the odds are this long that its town has no
    /// misplaced vantage point that is as quick.
    ODDS_OF_A_LONE_PING = 30.0;
    /// A host with two upstreams has routers in two blocks. With more, nodes that share a name are as likely.
    MOST_BLOCKS_OF_ONE_SITE = 2.0;
    /// A disc this small puts a node in one region, and so can confirm a name.
    REGION_KM = 1000.0;
}

/// Evidence counts once this many vantage points give it. This is a rule, and no threshold.
pub(crate) const CORROBORATED: usize = 2;
