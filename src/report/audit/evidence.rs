//! The sentences for an audit's evidence.

mod dnssec;
mod health;
mod interception;
mod routes;

use std::fmt;

use serde::{Serialize, Serializer};

use crate::audit::evidence::{Gap, Rival, Suspicion, origin_name};
use crate::audit::{CheckResult, Evidence, Finding};
use crate::discovery::vetting::Failure;
use crate::model::{Identifier, grouped, plural, quoted, some_of};

/// A sentence names this many identifiers or routers.
const NAMES: usize = 3;

impl Finding {
    pub(crate) fn sentences(&self) -> Vec<String> {
        self.evidence.iter().map(sentence).collect()
    }
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&sentence(self))
    }
}

impl Serialize for Evidence {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// The reason for the result.
impl fmt::Display for CheckResult {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pass(reason) | Self::Unchecked(reason) => f.write_str(reason),
            Self::Fail(evidence) => evidence.fmt(f),
        }
    }
}

fn points(count: usize) -> String {
    plural(count, "vantage point")
}

fn sentence(evidence: &Evidence) -> String {
    use Evidence::*;
    match evidence {
        Text(text) => text.clone(),
        OfKind(kind, evidence) => format!("{}: {evidence}", kind.name()),
        SeenByFew => "so few of the vantage points see it that it is more likely an interceptor \
             near them than a node"
            .into(),

        NobodyAnswered { asked: 1 } => "the only vantage point that asked got no answer".into(),
        NobodyAnswered { asked } => {
            format!("none of the {} that asked got an answer", points(*asked))
        }
        SomeUnanswered { silent, asked } => format!("{silent} of {} got no answer", points(*asked)),
        NodeUnanswered {
            node,
            silent,
            asked,
            reached_before,
        } => {
            let asked = points(*asked);
            if *reached_before {
                format!("{silent} of the {asked} that reached {node} before got no answer")
            } else {
                format!("{silent} of the {asked} whose paths lead to {node} got no answer")
            }
        }
        LastHops(routers) => {
            format!(
                "the last router in their traces is {}",
                some_of(routers, NAMES)
            )
        }
        FirstHopsFail {
            points: count,
            last_hops,
        } if last_hops.is_empty() => format!(
            "no hop answers the traces of {}, not even the first, although routers did before",
            points(*count)
        ),
        FirstHopsFail {
            points: count,
            last_hops,
        } => format!(
            "the traces of {} get no further than the first hop ({})",
            points(*count),
            some_of(last_hops, NAMES)
        ),
        NoOtherServiceAnswered => "no other service of this address family answered them, so the \
             fault may be in their own networks"
            .into(),
        ZoneAnsweredElsewhere { zone } => format!("another address of {zone} replies"),
        AnsweredElsewhere => "every query went unanswered, while other services or earlier runs \
             answered the same vantage points"
            .into(),
        OthersWereAnswered { address, answered } => {
            format!(
                "{address} answered {}",
                plural(*answered, "other vantage point")
            )
        }
        OnlyOverTcp => "these failures are over UDP; queries over TCP were answered".into(),

        Failure(failure, zone) => of_failure(*failure, zone),
        FailedFor { asked: 1, .. } => "the only vantage point that asked it saw this".into(),
        FailedFor { failing, asked } => {
            format!("{failing} of the {} that asked it saw this", points(*asked))
        }
        Interception(sign) => interception::of_sign(sign),

        ForeignIdentifier(names) if names.is_empty() => "it answers without an identifier".into(),
        ForeignIdentifier(names) => format!(
            "its identifier {} is foreign to the operator's naming scheme",
            some_of(names, NAMES)
        ),
        ForeignEntrance {
            entrances,
            has_list,
            has_baseline,
        } => {
            let against = match (has_list, has_baseline) {
                (true, _) => "in no entry of the list",
                (false, true) => "not in the earlier run",
                (false, false) => {
                    "not in front of any node with an identifier. Without the operator's list, \
                     this may be a node of the operator's that is set up differently"
                }
            };
            format!(
                "it is behind {}, which is {against}",
                some_of(entrances, NAMES)
            )
        }
        ZoneData { was_seen: true } => "nothing shows its zone data to be false".into(),
        ZoneData { .. } => "its zone data was not seen, so this may be a hijack too".into(),
        UnlistedRouter {
            names,
            entrances,
            entry,
        } => format!(
            "{} answers behind {}, but the operator's list has a different router for {entry}",
            some_of(names, NAMES),
            some_of(entrances, NAMES)
        ),
        StillBehindListedRouter { entry } => format!(
            "{entry} still answers behind its listed router, so its identifier may be copied"
        ),
        FasterThanLight {
            names,
            entry,
            rtt,
            km,
        } => format!(
            "{} answers in {rtt}, but the list puts {entry} {} km away. Light needs longer, so \
             the identifier is copied, or a position is wrong",
            some_of(names, NAMES),
            grouped(*km as usize)
        ),

        OtherRecords {
            serial,
            part,
            content,
            usual,
            rival,
        } => format!(
            "under serial {}, the {} data is {}, {}",
            serial.0,
            part.name(),
            quoted(content),
            of_rival(*rival, "saw", &quoted(usual))
        ),
        UnknownRecords {
            part,
            content,
            usual,
            why,
        } => format!(
            "its {} data is {}, which no genuine node serves (they serve {}), and {}",
            part.name(),
            quoted(content),
            quoted(usual),
            of_suspicion(*why)
        ),
        ZoneDenied => "it claims authority, and says that the zone does not exist".into(),
        OtherAnswer {
            answer,
            usual,
            rival,
        } => format!(
            "for {} it gives {answer}, {}",
            answer.question,
            of_rival(*rival, "got", usual)
        ),
        TwoReplies([first, second]) => {
            format!(
                "one query for {} got two replies: {first} and {second}",
                first.question
            )
        }
        NoReplyFor { question } => {
            format!("it gives no reply for {question}, and answers other questions")
        }
        ErrorForAll {
            answer,
            asked,
            is_every_node,
            earlier,
        } => {
            let question = &answer.question;
            let now = if *is_every_node {
                format!("for {question} every node gives {answer}")
            } else {
                format!(
                    "for {question} the {} that asked got {answer}",
                    points(*asked)
                )
            };
            match earlier {
                Some(earlier) => format!("{now}, {}", of_rival(Rival::Baseline, "got", earlier)),
                None => now,
            }
        }

        Gone { answer, earlier } => {
            let code = if answer.records.is_empty() {
                ""
            } else {
                "NXDOMAIN for the target of "
            };
            format!(
                "for {} every node gives {code}{answer}, {}",
                answer.question,
                of_rival(Rival::Baseline, "got", earlier)
            )
        }

        Health {
            node,
            address,
            since,
            decline,
        } => health::of_decline(node, *address, *since, decline),
        TooFewToConfirm => {
            "so few vantage points see it that the cause may be in their own networks".into()
        }

        Rejected(rejection) => dnssec::of_rejection(rejection),
        KeyNotPublished { tag, address, node } => {
            let holder = node.clone().unwrap_or_else(|| address.to_string());
            format!(
                "it signs with the key {tag}, which the keys at {holder} lack; a resolver that has those rejects its answers"
            )
        }
        Parent { zone, disagreement } => dnssec::of_disagreement(zone, disagreement),
        DoesNotServe {
            address,
            was_answered,
        } => {
            let how = if *was_answered {
                "does not serve the zone"
            } else {
                "does not answer"
            };
            format!("{address} {how}, and resolvers still try it")
        }
        ForgedSignature => {
            "a signature names a trusted key, but that key did not sign these records".into()
        }
        UnknownSigner => "no key of the zone made its signatures".into(),
        NoSignatures => "it sends no signatures, although the zone has a trust anchor".into(),
        ForeignKeys => {
            "its keys do not lead to the trust anchor, while those of other nodes do".into()
        }
        NoKeysLeadToAnchor { zone } => format!(
            "no node's keys for {} lead to the trust anchor; either all are false, or the anchor \
             is out of date",
            quoted(zone)
        ),

        Lag {
            seconds,
            at,
            serial,
            newer,
            elsewhere,
        } => {
            let lag = match seconds {
                ..3600 => format!("{seconds} s"),
                _ => format!("{:.1} h", f64::from(*seconds) / 3600.0),
            };
            let place = elsewhere.map_or_else(String::new, |address| format!(" at {address}"));
            format!(
                "at {at} it served serial {}, at least {lag} after serial {} existed{place}",
                serial.0, newer.0
            )
        }
        DaysBehind {
            serial,
            newer,
            elsewhere,
        } => {
            let place = elsewhere.map_or_else(
                || "other nodes have".to_owned(),
                |address| format!("{address} has"),
            );
            format!(
                "its serial {} is days older than the {} that {place}. An update may be on its way, which a \
                 second run with --baseline would show",
                serial.0, newer.0
            )
        }
        UnlikePrimary {
            serial,
            primary,
            theirs,
        } => format!(
            "it keeps serial {}, with other data than the primary {primary} has under {}",
            serial.0, theirs.0
        ),
        Unchanged { serial, since } => {
            format!(
                "the newest serial, {}, has existed since {since} or longer",
                serial.0
            )
        }
        Expired(at) => format!("its signatures expired at {at}"),
        Expiring {
            question,
            period,
            at,
            usual,
        } => dnssec::of_expiring(question, *period, *at, *usual),

        Unlisted(names, gap) => of_gap(names, gap),
        Leak {
            node,
            drawn,
            before,
        } => format!(
            "{node} is listed as local, and now attracts {} from far away that reached other \
             nodes before; it had {before} from far away in the earlier run",
            points(*drawn)
        ),
        Route {
            prefix,
            origin,
            fault,
        } => {
            format!(
                "{prefix} from {} {}",
                origin_name(*origin),
                routes::fault(fault)
            )
        }
        RouteSeen {
            peers,
            networks,
            since,
            withdrawn,
        } => routes::seen(*peers, *networks, *since, *withdrawn),
        PrefixWithdrawn {
            prefix,
            lost,
            had,
            time,
        } => routes::withdrawn(*prefix, *lost, *had, *time),
        VrpsOutdated(outdated) => outdated.to_string(),
    }
}

fn of_failure(failure: Failure, zone: &str) -> String {
    match failure {
        Failure::Soa(reply) => format!("a query for the SOA of {zone} got {reply}"),
        Failure::NoAuthority => format!("it answers for {zone} without authority"),
        Failure::NoIdentifier => {
            "it answers SERVFAIL where a node gave its identifier before".into()
        }
    }
}

/// `verb` is what the rival did with its version, `usual`.
fn of_rival(rival: Rival, verb: &str, usual: &str) -> String {
    let by = |count| format!("where {} {verb} {usual}", points(count));
    match rival {
        Rival::Baseline => format!("where the earlier run {verb} {usual}"),
        Rival::BaselineUnderSerial(serial) => {
            format!(
                "where the earlier run {verb} {usual} under the same serial, {}",
                serial.0
            )
        }
        Rival::Primary(address) => {
            format!("where the primary {address} has {usual} under the same serial")
        }
        Rival::OtherAddresses(count) => {
            format!(
                "where {} of the zone served {usual}",
                plural(count, "other address")
            )
        }
        Rival::VantagePoints(count) => by(count),
        Rival::MoreVantagePoints(count) => format!(
            "{}; only the number of vantage points favours that version, so either may be the \
             false one, and a baseline with the right data would tell",
            by(count)
        ),
        Rival::Equal(count) => format!("{}, and nothing shows which is genuine", by(count)),
    }
}

fn of_suspicion(suspicion: Suspicion) -> &'static str {
    match suspicion {
        Suspicion::ForeignServer => "the server is not the operator's",
        Suspicion::UnknownRouter => {
            "it lies behind a router that is not known to be the operator's"
        }
        Suspicion::CopiedName => {
            "the server with that identifier gives the usual data behind another router"
        }
        Suspicion::SerialWithheld => {
            "the server with that identifier gives this serial to no other vantage point"
        }
        Suspicion::NotSigned => "only their data is validly signed",
        Suspicion::SerialLeaps => "its serial is further ahead than an update would explain",
        Suspicion::NoCommonNameServer => {
            "its NS records have nothing in common with those of another server with the same \
             identifier"
        }
    }
}

fn of_gap(names: &[Identifier], gap: &Gap) -> String {
    let names = some_of(names, NAMES);
    let fits = format!("{names} fits the operator's naming, but");
    match gap {
        Gap::SecondPlace { entry } => {
            format!("{names} answers in two places, and the list has only {entry}")
        }
        Gap::Identifier => format!("{fits} no entry of the list has it"),
        Gap::Place(place) => format!("{fits} the list has no entry near {place}"),
        Gap::Router => format!("{fits} no entry of the list has its router"),
    }
}
