//! Names of nodes as small numbers, for tables with millions of rows.

use rustc_hash::FxHashMap;

use super::Indexed;

#[derive(Clone, Debug, Default)]
pub(crate) struct Names {
    names: Vec<String>,
    indices: FxHashMap<String, usize>,
}

impl Names {
    pub(crate) fn index(&mut self, name: &str) -> Result<usize, String> {
        if let Some(&index) = self.indices.get(name) {
            return Ok(index);
        }
        if self.names.len() == Indexed::INDICES {
            return Err(format!(
                "there are more than the limit of {} nodes",
                Indexed::INDICES
            ));
        }
        self.indices.insert(name.to_owned(), self.names.len());
        self.names.push(name.to_owned());
        Ok(self.names.len() - 1)
    }

    pub(crate) fn all(&self) -> &[String] {
        &self.names
    }

    /// The names in order, and where each index went. After this, the order of the input has left no mark.
    pub(crate) fn sorted(&self) -> (Vec<String>, Vec<usize>) {
        let mut sorted = self.names.clone();
        sorted.sort_unstable();
        let places = self
            .names
            .iter()
            .map(|name| sorted.partition_point(|other| other < name))
            .collect();
        (sorted, places)
    }
}
