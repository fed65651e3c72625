//! Sorts items into groups.

use std::collections::BTreeMap;

/// The items of each key, in their order.
pub(crate) fn group_by<Key: Ord, Item>(
    pairs: impl IntoIterator<Item = (Key, Item)>,
) -> BTreeMap<Key, Vec<Item>> {
    let mut groups: BTreeMap<Key, Vec<Item>> = BTreeMap::new();
    for (key, item) in pairs {
        groups.entry(key).or_default().push(item);
    }
    groups
}
