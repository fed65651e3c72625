//! `hijack` by DNSSEC: signatures that do not lead to the trust anchor.

use super::NO_ZONE;
use crate::audit::check::Mark;
use crate::audit::dnssec::Signed;
use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::audit::fault::{Origin, Outcome, nodes_or_points};
use crate::audit::kind::{Blame, Kind};
use crate::model::quoted;

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let mut outcome = Outcome::marking(facts, |seen| mark(facts.signed(seen)));
    let is_everywhere = !facts.any_signature_is_valid;
    for seen in facts.seen.iter().filter(|s| facts.has_false_signatures(s)) {
        let zone = seen.zone_name().unwrap_or_default().to_owned();
        let (evidence, data) = describe(facts.signed(seen), &zone, is_everywhere);
        let subject = match evidence {
            Evidence::NoKeysLeadToAnchor { .. } => "signatures of the zone".to_owned(),
            _ => format!("signatures of {}", nodes_or_points(&[seen])),
        };
        let is_about_keys = facts.signed(seen) == Signed::ForeignKeys;
        let fault = outcome.fail(Kind::Hijack, &subject, &[seen], vec![evidence]);
        fault.data = Some(data);
        fault.question = is_about_keys.then(|| format!("{zone} DNSKEY"));
        if is_everywhere {
            fault.blame = Some(Blame::Signer);
            fault.origin = Some(Origin::Signer(zone));
        }
    }
    outcome
}

/// The evidence, and the data that stored acceptances know it by. The words of that must not change.
fn describe(signed: Signed, zone: &str, is_everywhere: bool) -> (Evidence, String) {
    let (evidence, data) = match signed {
        Signed::Forged => (
            Evidence::ForgedSignature,
            "a signature names a trusted key, but that key did not sign these records",
        ),
        Signed::UnknownSigner => (
            Evidence::UnknownSigner,
            "no key of the zone made its signatures",
        ),
        Signed::ForeignKeys if is_everywhere => (
            Evidence::NoKeysLeadToAnchor { zone: zone.into() },
            &*format!(
                "no node's keys for {} lead to the trust anchor; either all are false, or the \
                 anchor is out of date",
                quoted(zone)
            ),
        ),
        Signed::ForeignKeys => (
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

fn mark(signed: Signed) -> Mark {
    match signed {
        Signed::Valid => Mark::Pass("its signatures lead to the trust anchor"),
        Signed::Nothing => NO_ZONE,
        Signed::NoAnchor => {
            Mark::Unchecked("there is no trust anchor for the zone (--trust-anchor)")
        }
        Signed::Unknown => Mark::Unchecked(
            "the signatures, their keys or their time were not recorded, or their algorithm is \
             not supported",
        ),
        Signed::Expired(_) => Mark::Doubt("its signatures have expired"),
        _ => Mark::Doubt("it sends no signatures"),
    }
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    #[test]
    fn a_zone_that_no_node_signs_is_one_fault_of_its_signer() {
        let mut world = World::new().with_second_address();
        world.change("", |one| zone(one).signatures_asked = true);
        assert_eq!(
            world.verdicts(Check::Signatures),
            "unchecked unchecked unchecked"
        );
        let [finding] = &world.anchored().audit().findings[..] else {
            panic!("one cause is one finding");
        };
        assert_eq!((finding.blame, finding.parts.len()), (Blame::Signer, 12));
    }

    #[test]
    fn signatures_that_nobody_asked_for_neither_pass_nor_fail() {
        let verdicts = World::new().anchored().verdicts(Check::Signatures);
        assert_eq!(verdicts, "unchecked unchecked unchecked");
    }
}
