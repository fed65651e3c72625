//! The replies that a record keeps of a zone's parent, and what they say.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use hickory_proto::rr::RecordType;
use serde::{Deserialize, Serialize};

use crate::formats::observations::pool::Pool;
use crate::formats::wire::dns::Reply;
use crate::model::{ParentView, Rcode, Referral, Time};

/// One reply. Only its message and who gave it are read back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Lookup {
    #[serde(default)]
    pub(crate) question: String,
    pub(crate) side: Side,
    pub(crate) server: IpAddr,
    pub(crate) message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Side {
    /// A zone above: its referral, DS records or keys.
    Parent,
    /// A name server's own zone: its addresses.
    Server,
}

/// A server that holds a child answers for it even if the parent has no such name, but a validator notices.
fn is_signed_denial(reply: &Reply) -> bool {
    let is_signed = reply
        .response
        .as_ref()
        .is_some_and(|response| response.signed.is_some());
    is_signed && reply.header().rcode == Rcode::NXDOMAIN
}

pub(super) fn read(
    zone: &str,
    time: Option<Time>,
    lookups: &[Lookup],
    pool: &mut Pool,
) -> Result<ParentView, String> {
    let mut referral = Referral::Unseen;
    let mut chain = Vec::new();
    let mut found: BTreeMap<String, BTreeMap<RecordType, Vec<IpAddr>>> = BTreeMap::new();
    for lookup in lookups {
        let reply = pool
            .reply(&lookup.message)
            .ok_or("a message is not DNS in base64")?;
        let Some((question, response)) = reply.question.as_ref().zip(reply.response.as_ref())
        else {
            continue;
        };
        match (lookup.side, question.kind) {
            (Side::Parent, RecordType::NS) => referral = reply.referral(zone),
            (Side::Parent, RecordType::DS)
                if question.name == zone
                    && referral == Referral::Hidden
                    && is_signed_denial(&reply) =>
            {
                referral = Referral::Denied;
            }
            (Side::Parent, _) => chain.extend(response.heeds_dnssec.then(|| response.clone())),
            (Side::Server, kind) => {
                found
                    .entry(question.name.clone())
                    .or_default()
                    .insert(kind, Reply::addresses(&reply));
            }
        }
    }
    // With one family missing, right glue would look stale.
    found.retain(|_, families| {
        [RecordType::A, RecordType::AAAA]
            .iter()
            .all(|kind| families.contains_key(kind))
    });
    let join = |(name, families): (String, BTreeMap<_, Vec<_>>)| {
        (
            name,
            families.into_values().flatten().collect::<BTreeSet<_>>(),
        )
    };
    Ok(ParentView {
        zone: zone.to_owned(),
        time,
        referral,
        addresses: found.into_iter().map(join).collect(),
        chain: pool.responses(chain.iter()).into(),
    })
}
