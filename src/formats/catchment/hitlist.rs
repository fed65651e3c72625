//! Hitlists: an address a line, a table with the column `address`, or ISI's fsdb.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use crate::formats::reference::targets;
use crate::io::source::{self, Source};
use crate::io::table::Layout;
use crate::io::text::decode;
use crate::io::{InputError, Skipped, cells};
use crate::model::Hitlist;

const EXPECTED: &str = "a hitlist: one address a line, or ISI's fsdb";

/// No block is pinged more often in a round, so an fsdb row's further addresses are not kept.
pub(crate) const MAX_ATTEMPTS: u8 = 4;

pub(crate) fn read(path: &Path) -> Result<(Hitlist, Skipped), InputError> {
    let mut hitlist = Hitlist::default();
    let mut skipped = Skipped::default();
    for file in source::files_of(path)? {
        skipped.append(read_source(Source::open(&file)?, &mut |address| {
            hitlist.add(address)
        })?);
    }
    hitlist.settle();
    Ok((hitlist, skipped))
}

pub(crate) fn read_source(
    source: Source,
    each: &mut dyn FnMut(IpAddr),
) -> Result<Skipped, InputError> {
    let unexpected = source.unexpected(EXPECTED);
    let mut has_address = false;
    let mut add = |address| {
        has_address = true;
        each(address);
    };
    let is_fsdb = source.head().trim_ascii_start().starts_with(b"#fsdb");
    let skipped = match Layout::find(&source, &["address"]).filter(|_| !is_fsdb) {
        Some(layout) => layout.read(source, |row| {
            row.parse_required("address", cells::address).map(&mut add)
        })?,
        None if source.is_json() || source.head().contains(&0) => return Err(unexpected),
        None => source.read_lines(|line| {
            targets::entry(&decode(line)).map_or(Ok(()), |entry| read_entry(entry, &mut add))
        })?,
    };
    skipped.unless_all(has_address, || unexpected)
}

/// Reads one row. Its kind is found from the row itself, since a list that went through `tail` or
/// `grep` has lost its header.
fn read_entry(entry: &str, add: &mut impl FnMut(IpAddr)) -> Result<(), String> {
    if let Ok(address) = entry.parse::<IpAddr>() {
        add(address.to_canonical());
        return Ok(());
    }
    let address = |text: &str| {
        text.parse::<IpAddr>()
            .map(|address| address.to_canonical())
            .map_err(|_| format!("{text:?} is not an IP address"))
    };
    let fields: Vec<&str> = entry
        .split(['\t', ' ', ',', ';', '"'])
        .filter(|field| !field.is_empty())
        .collect();
    // MAnycastR's IPv6 variant has the 48 bits of a block, and then the other 80 of each address.
    if let [block, suffixes @ ..] = &fields[..]
        && let (12, Ok(block), [_, ..]) = (block.len(), u128::from_str_radix(block, 16), suffixes)
    {
        let suffix = |text: &&str| {
            let bits = u128::from_str_radix(text, 16)
                .ok()
                .filter(|bits| bits >> 80 == 0);
            bits.ok_or_else(|| format!("{text:?} is not the end of an address in hex"))
        };
        let suffixes: Vec<u128> = suffixes
            .iter()
            .filter(|&&text| text != "-")
            .map(suffix)
            .collect::<Result<_, _>>()?;
        for suffix in suffixes.into_iter().take(MAX_ATTEMPTS.into()) {
            add(Ipv6Addr::from_bits(block << 80 | suffix).into());
        }
        return Ok(());
    }
    let base = fields
        .first()
        .filter(|first| first.len() == 8)
        .and_then(|first| u32::from_str_radix(first, 16).ok());
    match (base, &fields[..]) {
        // An fsdb row for a block in which no address answers.
        (Some(_), [_, "-"] | [_, _, "-"]) => {}
        // ISI's general hitlist has a block, a score and an address.
        (Some(_), [_, _, dotted, ..]) if dotted.contains('.') => add(address(dotted)?),
        // The other kind has a block and then last octets in hex, the best first.
        (Some(base), [_, octets @ ..]) if !octets.is_empty() => {
            let octet = |text: &&str| {
                u8::from_str_radix(text, 16).map_err(|_| format!("{text:?} is not an octet in hex"))
            };
            let octets: Vec<u8> = octets.iter().map(octet).collect::<Result<_, _>>()?;
            for &octet in octets.iter().take(MAX_ATTEMPTS.into()) {
                add(Ipv4Addr::from_bits(base & !0xff | u32::from(octet)).into());
            }
        }
        _ => add(address(entry)?),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn targets(rows: &[&str], rank: usize) -> Vec<String> {
        let mut hitlist = Hitlist::default();
        rows.iter()
            .for_each(|row| read_entry(row, &mut |address| hitlist.add(address)).unwrap());
        hitlist.settle();
        hitlist
            .targets(rank)
            .map(|address| address.to_string())
            .collect()
    }

    #[test]
    fn each_kind_of_row_gives_its_addresses_best_first() {
        let rows = [
            "c6336400\tfe,01,0a",
            "cb007100\t-",
            "c0000201\t99\t192.0.2.1",
            "2001:db8::9",
            "2001:db8::9",
            "2001:db8::1",
            "20010db80007\t1,2b",
            "20010db80008\t-",
        ];
        assert_eq!(
            targets(&rows, 0),
            [
                "192.0.2.1",
                "198.51.100.254",
                "2001:db8::9",
                "2001:db8:7::1"
            ]
        );
        assert_eq!(
            targets(&rows, 1),
            ["198.51.100.1", "2001:db8::1", "2001:db8:7::2b"]
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_refused_row_adds_nothing(row in "[0-9a-f]{7,8}[\t,][-0-9a-g.:\t,é]{0,12}") {
            let mut hitlist = Hitlist::default();
            let result = read_entry(&row, &mut |address| hitlist.add(address));
            prop_assert!(result.is_ok() || hitlist.addresses() == 0);
        }
    }
}
