//! The limits of a service level.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Standard {
    /// Specification 10 of ICANN's Registry Agreement.
    #[default]
    Icann,
    /// RSSAC047v2, for the root servers.
    Rssac047,
}

/// The standard decides how things are measured, and these say what is enough.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub(crate) enum ServiceLimits {
    Icann(IcannLimits),
    Rssac047(RssacLimits),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct IcannLimits {
    /// For a calendar month.
    pub(crate) zone_downtime_minutes: f64,
    pub(crate) address_downtime_minutes: f64,
    pub(crate) udp_ms: f64,
    pub(crate) tcp_ms: f64,
    pub(crate) update_minutes: f64,
    /// Of the queries and of the updates.
    pub(crate) within_limit_percent: f64,
}

impl Default for IcannLimits {
    fn default() -> Self {
        Self {
            zone_downtime_minutes: 0.0,
            address_downtime_minutes: 432.0,
            udp_ms: 500.0,
            tcp_ms: 1500.0,
            update_minutes: 60.0,
            within_limit_percent: 95.0,
        }
    }
}

/// The times are medians.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RssacLimits {
    pub(crate) availability_percent: f64,
    pub(crate) udp_ms: f64,
    pub(crate) tcp_ms: f64,
    pub(crate) update_minutes: f64,
    pub(crate) system_availability_percent: f64,
    pub(crate) system_udp_ms: f64,
    pub(crate) system_tcp_ms: f64,
    pub(crate) system_update_minutes: f64,
}

impl Default for RssacLimits {
    fn default() -> Self {
        Self {
            availability_percent: 96.0,
            udp_ms: 250.0,
            tcp_ms: 500.0,
            update_minutes: 65.0,
            system_availability_percent: 99.999,
            system_udp_ms: 150.0,
            system_tcp_ms: 300.0,
            system_update_minutes: 35.0,
        }
    }
}

impl ServiceLimits {
    pub(crate) fn of(standard: Standard) -> Self {
        match standard {
            Standard::Icann => Self::Icann(IcannLimits::default()),
            Standard::Rssac047 => Self::Rssac047(RssacLimits::default()),
        }
    }

    /// How long an update may take to reach one address.
    pub(crate) fn update_minutes(&self) -> f64 {
        match self {
            Self::Icann(limits) => limits.update_minutes,
            Self::Rssac047(limits) => limits.update_minutes,
        }
    }

    pub(crate) fn standard(&self) -> Standard {
        match self {
            Self::Icann(_) => Standard::Icann,
            Self::Rssac047(_) => Standard::Rssac047,
        }
    }
}
