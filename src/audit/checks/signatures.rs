//! `bogus`: an answer that a validator rejects, with the keys of its node or of another address.
//!
//! Three causes have kinds of their own: expiry is `stale`, a wrong DS record is `delegation`, and an apex
//! that contradicts the user's own anchor is a `hijack`.
//!
//! A node whose keys are missing is unchecked, but other nodes' keys can still show it to be bogus.
//! So is a primary that serves the zone unsigned and is not known to be listed by the parent. NSEC3
//! with more than 150 iterations is not judged, since validators treat it differently.

use std::collections::BTreeSet;

use super::NO_ZONE;
use super::freshness::expiry;
use crate::audit::check::Mark;
use crate::audit::dnssec::{Flaw, Gap, Insecurity, Rejection, Verdict};
use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::audit::facts::validation::{Ds, Forgery, Validated};
use crate::audit::fault::{Origin, Outcome, by_node_unless_all, nodes_or_points};
use crate::audit::kind::{Blame, Kind};
use crate::discovery::vetting::Seen;
use crate::model::{group_by, quoted};

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let mut outcome = Outcome::marking(facts, |seen| mark(seen, facts.validated(seen)));
    let is_sound = |seen: &&Seen<'_>| matches!(outcome.marks[seen.index], Mark::Pass(_));
    let sound_nodes: BTreeSet<_> = facts
        .seen
        .iter()
        .filter(is_sound)
        .map(Seen::node_name)
        .collect();
    let mut rejected = Vec::new();
    for seen in facts.seen {
        let validated = facts.validated(seen);
        // Something on this path strips EDNS, since others get signatures from the node.
        let is_stripped = validated
            .replies
            .iter()
            .any(|reply| !reply.response.heeds_dnssec)
            && sound_nodes.contains(&seen.node_name());
        match rejections(validated).next() {
            _ if facts.has_false_signatures(seen) => report_forgery(facts, seen, &mut outcome),
            None => report_misfit(facts, seen, &mut outcome),
            Some(_)
                if matches!(validated.ds, Ds::Unmatched(_)) && !validated.has_explicit_anchor =>
            {
                outcome.fail_for_ds(facts, seen);
            }
            Some(_) if is_stripped => outcome.marks[seen.index] = Mark::Unchecked(STRIPPED),
            Some(_) => {
                let has_expired =
                    rejections(validated).any(|one| matches!(one.flaw, Flaw::Expired(_)));
                rejected.push((
                    if has_expired {
                        Kind::Stale
                    } else {
                        Kind::Bogus
                    },
                    seen,
                ));
            }
        }
    }
    let serving = facts
        .seen
        .iter()
        .filter(|seen| !facts.validated(seen).replies.is_empty() && !seen.is_replaced());
    let everyone = serving.map(Seen::node_name).collect();
    for (kind, faulty) in group_by(rejected) {
        for (subject, members) in by_node_unless_all(faulty.into_iter(), &everyone) {
            if kind == Kind::Bogus || !facts.is_one_of_many(&members) {
                report_rejections(facts, kind, subject, &members, &mut outcome);
            }
        }
    }
    outcome
}

const STRIPPED: &str = "its replies came without the DO bit and without signatures";

fn rejections<'v>(validated: &'v Validated<'_>) -> impl Iterator<Item = &'v Rejection> {
    validated
        .replies
        .iter()
        .filter_map(|reply| match &reply.verdict {
            Verdict::Bogus(rejection) => Some(rejection),
            _ => None,
        })
}

fn report_rejections<'a>(
    facts: &Facts<'a>,
    kind: Kind,
    subject: &str,
    members: &[&'a Seen<'a>],
    outcome: &mut Outcome<'a>,
) {
    let all = members
        .iter()
        .flat_map(|seen| rejections(facts.validated(seen)));
    let mut evidence: BTreeSet<_> = all.map(Evidence::of_rejection).collect();
    let first = facts.validated(members[0]);
    // `freshness` reports the same end, and must do so in the same words.
    let ends = members.iter().filter_map(|seen| expiry::of(facts, seen));
    if let Some(end) = ends
        .min()
        .filter(|end| !end.is_to_come && !first.fails_above)
    {
        evidence.retain(|one| {
            !matches!(
                one,
                Evidence::Expired(_)
                    | Evidence::Rejected(Rejection {
                        flaw: Flaw::Expired(_),
                        ..
                    })
            )
        });
        evidence.insert(end.evidence);
    }
    let subject = if first.fails_above {
        "chain of trust"
    } else {
        subject
    };
    let fault = outcome.fail(kind, subject, members, evidence.into_iter().collect());
    let reply = first
        .replies
        .iter()
        .find(|reply| reply.verdict.flaw().is_some());
    let Some((reply, rejection)) = reply.zip(rejections(first).next()) else {
        return;
    };
    let is_of_keys = rejection.records.ends_with(" DNSKEY");
    fault.question = Some(
        if is_of_keys {
            &rejection.records
        } else {
            &reply.response.question
        }
        .clone(),
    );
    if first.fails_above {
        (fault.blame, fault.question) = (Some(Blame::Parent), None);
    }
    fault.origin =
        (kind == Kind::Bogus || first.fails_above).then(|| Origin::Rejection(rejection.clone()));
}

fn report_misfit<'a>(facts: &Facts<'a>, seen: &'a Seen<'a>, outcome: &mut Outcome<'a>) {
    let validated = facts.validated(seen);
    let Some((misfit, zone)) = validated.misfit.zip(validated.zone) else {
        return;
    };
    let evidence = Evidence::KeyNotPublished {
        tag: misfit.tag,
        address: misfit.address,
        node: misfit.node.map(|name| facts.label(name).to_owned()),
    };
    let subject = if misfit.node.is_some() {
        "keys of other nodes"
    } else {
        "keys of other addresses"
    };
    let fault = outcome.fail(Kind::Bogus, subject, &[seen], vec![evidence]);
    fault.is_harmless = misfit.node.is_some();
    fault.blame = Some(Blame::Zone);
    fault.origin = Some(Origin::KeySets(zone.to_owned()));
}

fn report_forgery<'a>(facts: &Facts<'a>, seen: &'a Seen<'a>, outcome: &mut Outcome<'a>) {
    let (forgery, is_everywhere) = (facts.validated(seen).forgery, !facts.any_signature_is_valid);
    let zone = seen.zone_name().unwrap_or_default().to_owned();
    let (evidence, data) = describe(forgery, &zone, is_everywhere);
    let subject = match evidence {
        Evidence::NoKeysLeadToAnchor { .. } => "signatures of the zone".to_owned(),
        _ => format!("signatures of {}", nodes_or_points(&[seen])),
    };
    let fault = outcome.fail(Kind::Hijack, &subject, &[seen], vec![evidence]);
    fault.data = Some(data);
    fault.question = (forgery == Some(Forgery::ForeignKeys)).then(|| format!("{zone} DNSKEY"));
    if is_everywhere {
        fault.blame = Some(Blame::Signer);
        fault.origin = Some(Origin::Signer(zone));
    }
}

/// The evidence, and the data that stored acceptances know it by. The words of that must not change.
fn describe(forgery: Option<Forgery>, zone: &str, is_everywhere: bool) -> (Evidence, String) {
    let (evidence, data) = match forgery {
        Some(Forgery::BadSignature) => (
            Evidence::ForgedSignature,
            "a signature names a trusted key, but that key did not sign these records",
        ),
        Some(Forgery::UnknownSigner) => (
            Evidence::UnknownSigner,
            "no key of the zone made its signatures",
        ),
        Some(Forgery::ForeignKeys) if is_everywhere => (
            Evidence::NoKeysLeadToAnchor { zone: zone.into() },
            &*format!(
                "no node's keys for {} lead to the trust anchor; either all are false, or the \
                 anchor is out of date",
                quoted(zone)
            ),
        ),
        Some(Forgery::ForeignKeys) => (
            Evidence::ForeignKeys,
            "its keys do not lead to the trust anchor, while those of other nodes do",
        ),
        _ => (
            Evidence::NoSignatures,
            "it sends no signatures, although the zone has a trust anchor",
        ),
    };
    (evidence, data.to_owned())
}

fn mark(seen: &Seen<'_>, validated: &Validated<'_>) -> Mark {
    let verdicts = validated.replies.iter().map(|reply| &reply.verdict);
    // A resolver learns these from other queries.
    let own = verdicts
        .filter(|&verdict| !matches!(verdict, Verdict::Unknown(Gap::OtherZone | Gap::BehindAlias)));
    Mark::Unchecked(match own.max() {
        None if seen.served_zone().is_none() => return NO_ZONE,
        None if validated.is_before_signer => "it is the primary, and serves the zone unsigned",
        None => "no signatures were asked for, or none were recorded",
        Some(
            Verdict::Secure | Verdict::Insecure(Insecurity::OptOut | Insecurity::UnsignedChild),
        ) => {
            return Mark::Pass("a validator accepts its answers with its own keys");
        }
        Some(Verdict::Insecure(Insecurity::NoDs | Insecurity::InsecureParent)) => {
            return Mark::Moot(
                "it or a zone above it has no DS record, so resolvers do not validate it",
            );
        }
        Some(Verdict::Bogus(_)) => return Mark::Doubt("a validator rejects some of its answers"),
        Some(Verdict::Unknown(gap)) => match gap {
            Gap::NoAnchor | Gap::OtherZone | Gap::BehindAlias => {
                "there is no trust anchor for the zone (--trust-anchor), and no chain from one above it (probe --delegation)"
            }
            Gap::BrokenChain => "the DS records or keys of a zone above could not be fetched",
            Gap::NoKeys => "its keys were not asked for, or could not be fetched",
            Gap::NoTime => "the time of its answers is not known",
            Gap::Unreadable => return Mark::Doubt("one of its replies cannot be read"),
            Gap::Iterations => "it uses so many NSEC3 iterations that validators differ",
            Gap::Unsupported => "its algorithm, digest or key size is not supported",
        },
    })
}

#[cfg(test)]
mod tests;
