//! The ways in which a world's servers name themselves.

use rand::RngExt;
use rand::rngs::ChaCha8Rng;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    Dotted,
    OptionalWord,
    OptionalField,
    Glued,
    /// Some nodes have the names of an older scheme.
    TwoSchemes,
    /// A server's hostname.bind is the start of its NSID, and the two come in separate results.
    TwoSpellings,
    /// As at K root, `ns1` and `ns2` of one town may be separate nodes.
    NumberedSites,
    Address,
    CloudHostName,
    Hash,
    /// Every server of every node gives the same name.
    OneName,
    Nonce,
    NameAndTimestamp,
    /// A debugging TXT answer that has the client's address.
    NameAndClient,
    Nameless,
}

pub const STYLES: [Style; 15] = [
    Style::Dotted,
    Style::OptionalWord,
    Style::OptionalField,
    Style::Glued,
    Style::TwoSchemes,
    Style::TwoSpellings,
    Style::NumberedSites,
    Style::Address,
    Style::CloudHostName,
    Style::Hash,
    Style::OneName,
    Style::Nonce,
    Style::NameAndTimestamp,
    Style::NameAndClient,
    Style::Nameless,
];

impl Style {
    /// Without names that tell nodes apart, a world needs routers or positions.
    pub fn names_nothing(self) -> bool {
        matches!(self, Self::OneName | Self::Nonce | Self::Nameless)
    }

    /// The names of the servers of the node with this index, in the town with this code.
    pub fn servers(self, index: usize, code: &str, random: &mut ChaCha8Rng) -> Vec<String> {
        let is_other_kind = random.random_bool(0.4);
        let count = random.random_range(1..=4);
        let name = |server: usize| match self {
            Self::OptionalWord if is_other_kind => format!("auth-{code}-srv-{server}"),
            Self::OptionalWord => format!("auth-{code}-{server}"),
            Self::OptionalField if server == 1 => format!("edge-{code}"),
            Self::OptionalField => format!("edge-{code}-{server}"),
            Self::Glued => format!("dns{code}{server:02}.example.net"),
            Self::TwoSchemes if is_other_kind => format!("{code}-auth{server:02}.example.net"),
            Self::Dotted
            | Self::TwoSchemes
            | Self::TwoSpellings
            | Self::NumberedSites
            | Self::NameAndTimestamp => format!("ns{server}.{code}.example.net"),
            Self::Address => format!("198.19.{index}.{server}"),
            Self::CloudHostName => format!("ip-10-{index}-0-{}", 37 * server + index),
            Self::Hash => format!("{:012x}", random.random::<u64>() >> 16),
            Self::OneName => "ns.example.net".to_owned(),
            Self::NameAndClient => format!("r{server}.{code}"),
            Self::Nonce | Self::Nameless => String::new(),
        };
        (1..=count).map(name).collect()
    }

    /// What a server says to one query of one vantage point.
    pub fn answer(self, server: &str, point: usize, query: u32, random: &mut ChaCha8Rng) -> String {
        match self {
            Self::Nonce => format!("0x00{:016x}", random.random::<u64>()),
            Self::NameAndTimestamp => {
                let microseconds = random.random_range(0..1_000_000);
                format!("{server}-17800000{query:02}{microseconds:06}")
            }
            Self::NameAndClient => {
                format!(
                    "server {server} client 100.{}.{}.7",
                    64 + point / 250,
                    point % 250
                )
            }
            Self::TwoSpellings if query.is_multiple_of(2) => server.replace(".example.net", ""),
            _ => server.to_owned(),
        }
    }
}
