//! What `traffic solicit` remembers: since when each network has been asked for TCP in vain.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::io::state;
use crate::model::Time;

const FILE: &str = "solicit.json";
const VERSION: u32 = 1;

#[derive(Default, Serialize, Deserialize)]
struct Content {
    /// The key is the nodes that rules were written for. The times are seconds since 1970.
    asked_since: BTreeMap<String, BTreeMap<IpNet, u32>>,
}

/// The history of one choice of nodes. Saving it keeps the histories of other choices.
pub(crate) struct SolicitHistory {
    path: PathBuf,
    key: String,
    content: Content,
}

impl SolicitHistory {
    pub(crate) fn load(store: &Path, nodes: &[String]) -> anyhow::Result<Self> {
        let path = store.join(FILE);
        let content = state::read(&path, VERSION)?.unwrap_or_default();
        Ok(Self {
            path,
            key: nodes.join(","),
            content,
        })
    }

    pub(crate) fn asked_since(&self) -> BTreeMap<IpNet, Time> {
        let networks = self
            .content
            .asked_since
            .get(&self.key)
            .into_iter()
            .flatten();
        networks
            .map(|(&prefix, &since)| (prefix, Time(since)))
            .collect()
    }

    pub(crate) fn save(mut self, asked_since: &BTreeMap<IpNet, Time>) -> anyhow::Result<()> {
        let networks = asked_since.iter().map(|(&prefix, since)| (prefix, since.0));
        self.content
            .asked_since
            .insert(self.key, networks.collect());
        state::write(&self.path, VERSION, &self.content)
    }
}
