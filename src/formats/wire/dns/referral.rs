//! What a reply says of zones, name servers and their addresses.

use std::collections::BTreeSet;
use std::net::IpAddr;

use hickory_proto::rr::{Name, RData, Record, RecordType};

use super::Reply;
use crate::model::{Referral, is_within};

fn lower(name: &Name) -> String {
    name.to_lowercase().to_ascii()
}

fn name_servers(records: &[Record], zone: &str) -> BTreeSet<String> {
    let servers = records.iter().filter_map(|record| match &record.data {
        RData::NS(server) if lower(&record.name) == zone => Some(lower(&server.0)),
        _ => None,
    });
    servers.collect()
}

impl Reply {
    pub(crate) fn addresses(&self) -> Vec<IpAddr> {
        let addresses = self
            .answers
            .iter()
            .filter_map(|record| record.data.ip_addr());
        addresses.map(|address| address.to_canonical()).collect()
    }

    pub(crate) fn name_servers(&self, zone: &str) -> BTreeSet<String> {
        name_servers(&self.answers, zone)
    }

    /// For a question about an SOA: the zone that holds the name.
    pub(crate) fn enclosing_zone(&self) -> Option<String> {
        let name = &self.question.as_ref()?.name;
        let records = self.answers.iter().chain(&self.others);
        let apexes = records.filter(|record| record.record_type() == RecordType::SOA);
        apexes
            .map(|record| lower(&record.name))
            .find(|zone| is_within(name, zone))
    }

    /// For a parent's reply to a question for the zone's name servers.
    pub(crate) fn referral(&self, zone: &str) -> Referral {
        let servers = name_servers(&self.others, zone);
        if self.is_referral() && !servers.is_empty() {
            let with_glue = |server: String| {
                let own = self
                    .others
                    .iter()
                    .filter(|record| lower(&record.name) == server);
                let glue = own.filter_map(|record| record.data.ip_addr()).collect();
                (server, glue)
            };
            return Referral::To(servers.into_iter().map(with_glue).collect());
        }
        let is_from_above = self.enclosing_zone().is_some_and(|above| above != zone);
        if self.is_authoritative() && self.answers.is_empty() && is_from_above {
            return Referral::Denied;
        }
        if self.is_authoritative() && !self.name_servers(zone).is_empty() {
            return Referral::Hidden;
        }
        Referral::Unseen
    }
}
