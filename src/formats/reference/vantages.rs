//! Where vantage points are: a table, or RIPE Atlas's probe list or archive.

use std::path::Path;

use serde::Deserialize;
use serde_json::Value;
use tracing::debug;

use crate::io::json_stream::{self, Item, JsonStream};
use crate::io::source::{self, Source};
use crate::io::table::Layout;
use crate::io::{InputError, Skipped, cells};
use crate::model::{Position, VantagePoint, Vantages};

const EXPECTED: &str = "a table with the columns vantage_point, latitude and longitude, \
                        or RIPE Atlas's probe list or archive";

/// A probe, or a list of them under `objects` (the archive) or `results` (the API).
#[derive(Deserialize)]
struct Probe {
    id: Option<Value>,
    latitude: Option<f64>,
    longitude: Option<f64>,
    geometry: Option<Geometry>,
    /// Words in the archive, and objects with a `slug` in the API.
    tags: Option<Vec<Value>>,
    #[serde(default, alias = "results", alias = "value")]
    objects: Vec<Probe>,
}

/// Atlas's tags for a position that is only a country's centre, or is in dispute.
const DOUBTFUL_TAGS: [&str; 2] = ["system-auto-geoip-country", "system-geoloc-disputed"];

impl Probe {
    fn has_doubtful_position(&self) -> bool {
        let tags = self.tags.iter().flatten();
        let mut words = tags.filter_map(|tag| tag.as_str().or(tag["slug"].as_str()));
        words.any(|word| DOUBTFUL_TAGS.contains(&word))
    }
}

/// GeoJSON: longitude comes first.
#[derive(Deserialize)]
struct Geometry {
    coordinates: Option<(Option<f64>, Option<f64>)>,
}

pub(crate) fn read(path: &Path, vantages: &mut Vantages) -> Result<Skipped, InputError> {
    let mut all_skipped = Skipped::default();
    for file in source::files_of(path)? {
        let source = Source::open(&file)?;
        let name = source.name.clone();
        let unexpected = source.unexpected(EXPECTED);
        let mut usable = 0;
        let mut skipped = Skipped::default();
        if source.is_json() {
            let mut stream = JsonStream::new(source.into_reader());
            while let Some((line, item)) =
                stream.next().map_err(|refusal| refusal.in_file(&name))?
            {
                let mut skip = |cause: String| skipped.add(InputError::at(&name, line, cause));
                match item {
                    Item::Object(object) => usable += read_probes(object, vantages, &mut skip),
                    Item::Damaged(cause) => skip(cause),
                }
            }
        } else if let Some(layout) = Layout::find(&source, &["vantage_point"]) {
            skipped = layout.read(source, |row| {
                add(
                    vantages,
                    cells::vantage_point(&row.require("vantage_point")?),
                    row.position()?,
                );
                usable += 1;
                Ok(())
            })?;
        }
        if usable == 0 {
            return Err(skipped.examples.into_iter().next().unwrap_or(unexpected));
        }
        debug!("{name}: {usable} vantage points");
        all_skipped.append(skipped);
    }
    Ok(all_skipped)
}

/// Of two positions for one name the lesser stays, so that the order of rows does not matter.
fn add(vantages: &mut Vantages, name: &str, position: Option<Position>) {
    if let Some(position) = position {
        let known = vantages
            .entry(VantagePoint(name.into()))
            .or_insert(position);
        *known = position.min(*known);
    }
}

/// Whether an object with these keys describes Atlas probes.
pub(crate) fn is_probe_data(has: impl Fn(&str) -> bool) -> bool {
    has("objects")
        || (has("results") && has("count"))
        || (has("id") && (has("geometry") || has("latitude")))
}

/// Adds the positions of the probes in an object, and returns how many probes it has.
pub(crate) fn read_probes(
    object: &[u8],
    vantages: &mut Vantages,
    skip: &mut dyn FnMut(String),
) -> usize {
    let top = match json_stream::parse::<Probe>(object) {
        Ok(top) => top,
        Err(cause) => {
            skip(cause);
            return 0;
        }
    };
    let probes = if top.objects.is_empty() {
        std::slice::from_ref(&top)
    } else {
        &top.objects
    };
    let mut count = 0;
    for probe in probes {
        let Some(id) = &probe.id else {
            skip(format!("an object without an id; expected {EXPECTED}"));
            continue;
        };
        let name = id.as_str().map_or_else(|| id.to_string(), str::to_owned);
        let (longitude, latitude) = (probe.geometry.as_ref())
            .and_then(|geometry| geometry.coordinates)
            .unwrap_or((probe.longitude, probe.latitude));
        match latitude
            .zip(longitude)
            .map(|(north, east)| Position::new(north, east))
            .transpose()
        {
            Ok(_) if probe.has_doubtful_position() => {
                debug!("probe {name}: its position is in doubt")
            }
            Ok(position) => add(
                vantages,
                &name,
                position.and_then(Position::unless_placeholder),
            ),
            Err(cause) => skip(format!("probe {name}: {cause}")),
        }
        count += 1;
    }
    count
}
