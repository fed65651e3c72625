//! The form of an identifier, apart from what it says.

use crate::discovery::vocabulary::is_hash;

/// The parts between punctuation marks, each with the marks after it.
pub(super) fn fields(text: &str) -> Vec<(&str, &str)> {
    let mut fields = Vec::new();
    let mut rest = text;
    while !rest.is_empty() {
        let (field, after) = rest.split_at(
            rest.find(|c: char| !c.is_alphanumeric())
                .unwrap_or(rest.len()),
        );
        let (marks, next) =
            after.split_at(after.find(char::is_alphanumeric).unwrap_or(after.len()));
        fields.push((field, marks));
        rest = next;
    }
    fields
}

/// The runs of letters, outside hashes. The text must be in lower case.
pub(super) fn words(text: &str) -> Vec<&str> {
    let plain = fields(text)
        .into_iter()
        .map(|(field, _)| field)
        .filter(|field| !is_hash(field));
    let mut words: Vec<_> = plain
        .flat_map(|field| field.split(|c: char| c.is_ascii_digit()))
        .collect();
    words.retain(|word| !word.is_empty());
    words.sort_unstable();
    words.dedup();
    words
}

/// `ns12.ams.example` gives `aa#.aaa.aaaaaaa`. A number of any length is `#`, and a hash is `h`.
pub(super) fn shape(text: &str) -> String {
    outline(text, |word| "a".repeat(word.chars().count()))
}

/// The shape without the lengths of words.
pub(super) fn rough_shape(text: &str) -> String {
    outline(text, |_| "a".to_owned())
}

fn outline(text: &str, mut word: impl FnMut(&str) -> String) -> String {
    let mut outline = String::new();
    for (field, marks) in fields(text) {
        let mut rest = if is_hash(field) { "" } else { field };
        if rest.len() < field.len() {
            outline.push('h');
        }
        while let Some(first) = rest.chars().next() {
            let end = rest.find(|c: char| c.is_ascii_digit() != first.is_ascii_digit());
            let (run, after) = rest.split_at(end.unwrap_or(rest.len()));
            outline += &if first.is_ascii_digit() {
                "#".to_owned()
            } else {
                word(run)
            };
            rest = after;
        }
        outline += marks;
    }
    outline
}

/// The pattern of a provider's names, such as `ns.*.example`: words that most of them share stay,
/// the others become `*`, and numbers go (ACE paper, section 4.3).
pub(crate) fn signature(names: &[String]) -> Option<String> {
    let names: Vec<String> = names.iter().map(|name| name.to_lowercase()).collect();
    let mut word_counts = std::collections::HashMap::new();
    for word in names.iter().flat_map(|name| words(name)) {
        *word_counts.entry(word).or_insert(0) += 1;
    }
    let shared = |word: &str| {
        word_counts
            .get(word)
            .is_some_and(|count| 5 * count >= 4 * names.len())
    };
    let mut patterns: Vec<String> = (names.iter())
        .map(|name| {
            outline(name, |word| {
                if shared(word) {
                    word.to_owned()
                } else {
                    "*".to_owned()
                }
            })
            .replace("-#", "")
            .replace('#', "")
        })
        .collect();
    patterns.sort_unstable();
    let commonest = patterns
        .chunk_by(|a, b| a == b)
        .rev()
        .max_by_key(|same| same.len())?;
    Some(commonest[0].clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shapes_keep_marks_and_word_lengths() {
        assert_eq!(shape("ns12.ams-x.example"), "aa#.aaa-a.aaaaaaa");
        assert_eq!(shape("srv-0a1b2c3d4e"), "aaa-h");
        assert_eq!(words("ns12.ams1f.0a1b2c3d4e"), ["ams", "f", "ns"]);
    }

    #[test]
    fn a_signature_keeps_what_the_names_share() {
        let names = ["ns1.ams.example", "NS2.fra2.example", "ns1.lhr.example"].map(String::from);
        assert_eq!(signature(&names).unwrap(), "ns.*.example");
    }
}
