//! An observation that the library's user has made.

use std::net::IpAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::io::InputError;
use crate::model::{self, Dns, DnsOutcome, Identifier, Pairing, Rtt, Time, Trace, VantagePoint};

/// What one vantage point saw when it asked a service for its identifier.
///
/// ```
/// use std::time::Duration;
/// use anyscope::{Measurements, Method, Observation};
///
/// let service = "192.0.2.53".parse().unwrap();
/// let seen = [("oslo", "ns1.ams.example"), ("perth", "ns1.syd.example")].map(|(point, name)| {
///     Observation::new(point, service).answered(name, Duration::from_millis(20))
/// });
/// let services = Measurements::from_observations(seen)?.find_nodes(Method::Auto);
/// assert_eq!(services[0].nodes().len(), 2);
/// # Ok::<(), anyscope::InputError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Observation {
    vantage_point: String,
    service: IpAddr,
    time: Option<SystemTime>,
    answer: Option<(Vec<u8>, Duration)>,
    router: Option<IpAddr>,
}

impl Observation {
    /// A query that got no reply, until [`Self::answered`] gives it one.
    pub fn new(vantage_point: impl Into<String>, service: IpAddr) -> Self {
        Self {
            vantage_point: vantage_point.into(),
            service,
            time: None,
            answer: None,
            router: None,
        }
    }

    /// The identifier is empty if the reply had none.
    pub fn answered(self, identifier: impl Into<Vec<u8>>, rtt: Duration) -> Self {
        Self {
            answer: Some((identifier.into(), rtt)),
            ..self
        }
    }

    /// The hop just before the service, on the query's own path.
    pub fn behind(self, router: IpAddr) -> Self {
        Self {
            router: Some(router),
            ..self
        }
    }

    /// When the query was sent.
    pub fn at(self, time: SystemTime) -> Self {
        Self {
            time: Some(time),
            ..self
        }
    }

    pub(super) fn into_model(self) -> Result<(IpAddr, model::Observation), InputError> {
        let in_range = |time: SystemTime| {
            let since = time.duration_since(UNIX_EPOCH).ok();
            let time = since.and_then(|since| Time::from_seconds(since.as_secs_f64()));
            time.ok_or_else(|| {
                InputError::new(&self.vantage_point, "has a time that is out of range")
            })
        };
        let time = self.time.map(in_range).transpose()?;
        let mut observation =
            model::Observation::new(VantagePoint(self.vantage_point.into()), time);
        observation.dns = Some(match self.answer {
            Some((identifier, rtt)) => Dns {
                identifiers: Identifier::new(&identifier).into_iter().collect(),
                rtt: Rtt::from_ms(1000.0 * rtt.as_secs_f64()),
                ..Dns::new(DnsOutcome::Answered)
            },
            None => Dns::new(DnsOutcome::NoReply),
        });
        let trace =
            |router: IpAddr| Trace::from_routers(vec![router.to_canonical()], Pairing::Strong);
        observation.trace = self.router.map(trace);
        Ok((self.service.to_canonical(), observation))
    }
}
