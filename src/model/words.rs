//! Counts and lists, as sentences need them.

/// A whole number with its thousands set off, as in `12,345`.
pub(crate) fn grouped(count: usize) -> String {
    let digits = count.to_string();
    if digits.len() <= 3 {
        return digits;
    }
    let groups: Vec<_> = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy)
        .collect();
    groups.join(",")
}

/// `1 node`, `2 nodes`, `3 addresses`, `4 entries`.
pub(crate) fn plural(count: usize, noun: &str) -> String {
    let number = grouped(count);
    match noun.strip_suffix('y') {
        _ if count == 1 => format!("1 {noun}"),
        Some(stem) if !stem.ends_with('a') => format!("{number} {stem}ies"),
        _ if noun.ends_with(['s', 'S', 'x']) || noun.ends_with("ch") => {
            format!("{number} {noun}es")
        }
        _ => format!("{number} {noun}s"),
    }
}

/// The first few items, and how many more there are.
pub(crate) fn some_of<T: ToString>(items: impl IntoIterator<Item = T>, most: usize) -> String {
    let mut items = items.into_iter();
    let first: Vec<String> = items
        .by_ref()
        .take(most)
        .map(|item| item.to_string())
        .collect();
    match items.count() {
        0 => first.join(", "),
        more => format!("{} and {} more", first.join(", "), grouped(more)),
    }
}

/// Data between quotation marks, cut if it is long.
pub(crate) fn quoted(data: &str) -> String {
    const MAX_CHARS: usize = 200;
    match data.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("\"{}...\"", &data[..end]),
        None => format!("\"{data}\""),
    }
}
