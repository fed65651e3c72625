//! `hijack` by DNSSEC: signatures that do not lead to the trust anchor.

use super::check::{Check, Mark};
use super::context::{FalseData, ServiceAudit};
use super::credibility::quoted;
use super::validator::Signed;

pub(super) fn check(audit: &mut ServiceAudit<'_>) {
    let any_valid = audit.signed.contains(&Signed::Valid);
    for (index, sighting) in audit.open() {
        let signed = audit.signed[index];
        let is_stranger = audit.node_of[index].is_some_and(|node| audit.strangers[node]);
        let line = match signed {
            Signed::Forged => {
                "a signature names a trusted key, but that key did not sign these records"
            }
            Signed::UnknownSigner => "no key of the zone made its signatures",
            Signed::ForeignKeys if any_valid => {
                "its keys do not lead to the trust anchor, while those of other nodes do"
            }
            // Findings that quote the same data are joined, so the zone's addresses share this one.
            Signed::ForeignKeys => &format!(
                "no node's keys for {} lead to the trust anchor; either all are false, or the \
                 anchor is out of date",
                quoted(sighting.zone().map_or("", |zone| &zone.name))
            ),
            // A stranger with an unsigned copy of the right content is a masquerade.
            Signed::Missing if !(any_valid && is_stranger) => {
                "it sends no signatures, although the zone has a trust anchor"
            }
            _ => {
                audit.mark(Check::Signatures, index, mark(signed));
                continue;
            }
        };
        // If no node's keys lead to the anchor, that is one fault and not one for each node.
        let subject = match signed {
            Signed::ForeignKeys if !any_valid => "the zone".to_owned(),
            _ => audit.subject_of(&[index]),
        };
        let fault = FalseData {
            check: Check::Signatures,
            subject: format!("signatures of {subject}"),
            data: line.to_owned(),
            evidence: line.to_owned(),
        };
        audit.blame(&[index], &fault);
    }
}

fn mark(signed: Signed) -> Mark {
    match signed {
        Signed::Valid => Mark::Pass("its signatures lead to the trust anchor"),
        Signed::Nothing => Mark::Unchecked("no answer about a zone was recorded (probe --zone)"),
        Signed::NoAnchor => {
            Mark::Unchecked("there is no trust anchor for the zone (--trust-anchor)")
        }
        Signed::Unknown => Mark::Unchecked(
            "the signatures, their keys or their time were not recorded, or their algorithm is not supported",
        ),
        Signed::Expired(_) => Mark::Doubt("its signatures have expired"),
        _ => Mark::Doubt("it sends no signatures"),
    }
}
