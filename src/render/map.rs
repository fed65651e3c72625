//! A world map of sites and the dots that belong to them, with insets where sites crowd.

pub(crate) mod pies;

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::fmt::Write;

use maud::{Markup, html};

use super::visible;
use crate::formats::reference::gazetteer::OUTLINES;
use crate::model::Position;

/// A page that holds this must hold [`land`] too.
pub(crate) const USES_LAND: &str = "href=\"#land\"";

/// The colours `.c0` to `.c6` of the style sheet.
const COLOURS: usize = 7;

const WORLD: Region = Region("World", [-168.0, 192.0], [-56.0, 74.0]);

/// Each is about three wide to two high when projected.
const REGIONS: [Region; 5] = [
    Region("Europe", [-12.0, 42.0], [35.0, 62.5]),
    Region("North America", [-128.0, -64.0], [19.0, 54.5]),
    Region("South and East Asia", [66.0, 146.0], [-9.0, 42.0]),
    Region("South America", [-96.0, -22.0], [-38.0, 10.0]),
    Region("Africa and the Middle East", [-29.0, 79.0], [-35.5, 34.0]),
];

/// Two sites closer than this on the world map, in its 1,000 units, crowd each other's labels.
const CROWDED: f64 = 22.0;

/// A region gets an inset when this many of its sites are crowded.
const CROWDED_SITES: usize = 3;

/// An inset with more sites than this takes the page's whole width.
const SITES_IN_AN_INSET: usize = 40;

/// Up to this many dots, a line ties each to its site. More would hide the map.
const DOTS_WITH_LINES: usize = 100;

const WORLD_WIDTH: f64 = 1000.0;
const INSET_WIDTH: f64 = 520.0;
const WIDE_INSET_WIDTH: f64 = 960.0;
const LABEL_CHARS: usize = 16;

type Point = (f64, f64);

/// A name, and the range of longitudes and of latitudes.
#[derive(Clone, Copy)]
struct Region(&'static str, [f64; 2], [f64; 2]);

/// Miller's projection, which keeps regional shapes familiar. The seam runs through the Bering Strait.
fn project(longitude: f64, latitude: f64) -> Point {
    let unit = WORLD_WIDTH / 360.0;
    let north = |latitude: f64| 1.25 * (45.0 + 0.4 * latitude).to_radians().tan().ln().to_degrees();
    (
        unit * (longitude - WORLD.1[0]),
        unit * (north(WORLD.2[1]) - north(latitude)),
    )
}

fn point_of(position: Position) -> Point {
    let longitude = position.longitude();
    let latitude = position.latitude().clamp(WORLD.2[0], WORLD.2[1]);
    project(
        if longitude < WORLD.1[0] {
            longitude + 360.0
        } else {
            longitude
        },
        latitude,
    )
}

fn distance(a: Point, b: Point) -> f64 {
    (a.0 - b.0).hypot(a.1 - b.1)
}

impl Region {
    fn corners(self) -> (Point, Point) {
        (project(self.1[0], self.2[1]), project(self.1[1], self.2[0]))
    }

    fn holds(self, point: Point) -> bool {
        let (from, to) = self.corners();
        (from.0..=to.0).contains(&point.0) && (from.1..=to.1).contains(&point.1)
    }
}

/// The outlines, once for all the maps of a page.
pub(crate) fn land() -> Markup {
    let mut path = String::new();
    for ring in OUTLINES.iter() {
        for (index, &(longitude, latitude)) in ring.iter().enumerate() {
            let (x, y) = project(longitude, latitude);
            write!(path, "{}{x:.1} {y:.1}", if index == 0 { 'M' } else { ' ' }).ok();
        }
        path.push('Z');
    }
    html! { svg.definitions aria-hidden="true" { defs { path #land d=(path) {} } } }
}

/// Something with a place, and the dots that share its colour.
pub(crate) struct Site {
    pub(crate) label: String,
    /// Shown on pointing at it.
    pub(crate) description: String,
    /// The id of its row.
    pub(crate) anchor: String,
    pub(crate) position: Option<Position>,
    pub(crate) is_vague: bool,
    pub(crate) dots: Vec<Position>,
}

#[derive(Default)]
pub(crate) struct Map {
    /// Unique within the page.
    pub(crate) id: String,
    /// The most important first.
    pub(crate) sites: Vec<Site>,
    pub(crate) grey_dots: Vec<Position>,
    pub(crate) crosses: Vec<(String, Position)>,
    /// The legend's words for a site, a vague site, a dot, a grey dot and a cross.
    pub(crate) legend: [&'static str; 5],
}

impl Map {
    pub(crate) fn is_empty(&self) -> bool {
        self.crosses.is_empty()
            && self
                .sites
                .iter()
                .all(|site| site.position.is_none() && site.dots.is_empty())
    }

    /// A colour for each site: the one that its dots mingle with least, and then the one used furthest away.
    pub(crate) fn colours(&self) -> Vec<usize> {
        let mut uses: [Vec<Point>; COLOURS] = Default::default();
        let mut dots_in: HashMap<(i32, i32), [usize; COLOURS]> = HashMap::new();
        let cell = |&dot: &Position| {
            let (x, y) = point_of(dot);
            ((x / CROWDED) as i32, (y / CROWDED) as i32)
        };
        let choose = |(index, site): (usize, &Site)| {
            let Some(point) = site.position.or(site.dots.first().copied()).map(point_of) else {
                return index % COLOURS;
            };
            let cost = |colour: &usize| {
                let mingling: usize = site
                    .dots
                    .iter()
                    .filter_map(|dot| dots_in.get(&cell(dot)))
                    .map(|counts| counts[*colour])
                    .sum();
                let room = uses[*colour]
                    .iter()
                    .map(|&used| distance(used, point) as u32)
                    .min()
                    .unwrap_or(u32::MAX);
                (room < CROWDED as u32 / 4, mingling, Reverse(room))
            };
            let colour = (0..COLOURS).min_by_key(cost).unwrap_or(0);
            uses[colour].push(point);
            for dot in &site.dots {
                dots_in.entry(cell(dot)).or_default()[colour] += 1;
            }
            colour
        };
        self.sites.iter().enumerate().map(choose).collect()
    }

    pub(crate) fn draw(&self) -> Markup {
        let colours = self.colours();
        let points: Vec<Point> = self
            .sites
            .iter()
            .filter_map(|site| site.position)
            .map(point_of)
            .collect();
        let is_crowded = |&&point: &&Point| {
            points
                .iter()
                .filter(|&&other| distance(point, other) < CROWDED)
                .nth(1)
                .is_some()
        };
        let crowded = |region: &Region| {
            points
                .iter()
                .filter(is_crowded)
                .filter(|&&point| region.holds(point))
                .count()
                >= CROWDED_SITES
        };
        let insets: Vec<Region> = REGIONS.into_iter().filter(crowded).collect();
        let inset_width =
            |region: Region| match points.iter().filter(|&&point| region.holds(point)).count()
                > SITES_IN_AN_INSET
            {
                true => WIDE_INSET_WIDTH,
                false => INSET_WIDTH,
            };
        let dot_count =
            self.grey_dots.len() + self.sites.iter().map(|site| site.dots.len()).sum::<usize>();
        let dot_size = match dot_count {
            0..=DOTS_WITH_LINES => 6.0,
            count if count <= 2000 => 4.0,
            _ => 2.6,
        };
        let placed = |vague: bool| {
            self.sites
                .iter()
                .any(|site| site.position.is_some() && site.is_vague == vague)
        };
        let key = |shown: bool, symbol: Markup, words: &str| html! { @if shown { span { svg viewBox="-7 -7 14 14" aria-hidden="true" { (symbol) } (words) } } };
        html! {
            figure.map style={ "--dot:" (dot_size) } {
                svg.definitions aria-hidden="true" { defs { g id=(self.id) {
                    @for (site, colour) in self.sites.iter().zip(&colours).filter(|_| dot_count <= DOTS_WITH_LINES) {
                        @if let Some(position) = site.position { path class={ "spokes c" (colour) } d=(spokes(position, &site.dots)) {} }
                    }
                    path.dots.grey d=(dots(&self.grey_dots)) {}
                    @for (site, colour) in self.sites.iter().zip(&colours).filter(|(site, _)| !site.dots.is_empty()) {
                        path id={ (site.anchor) "-dots" } class={ "dots c" (colour) } d=(dots(&site.dots)) {}
                    }
                } } }
                (self.panel(WORLD, WORLD_WIDTH, &colours, &insets))
                div.legend {
                    (key(placed(false), html! { circle.site.c0 r="5" {} }, self.legend[0]))
                    (key(placed(true), html! { path.site.c0 d=(marker((0.0, 0.0), 4.5, true)) {} }, self.legend[1]))
                    (key(dot_count > self.grey_dots.len(), html! { circle.dot.c0 r="2.5" {} }, self.legend[2]))
                    (key(!self.grey_dots.is_empty(), html! { circle.dot.grey r="2.5" {} }, self.legend[3]))
                    (key(!self.crosses.is_empty(), html! { path.missed d=(cross((0.0, 0.0), 4.0)) {} }, self.legend[4]))
                    @if self.sites.len() > COLOURS { span { "Colours repeat; point at a node to see only its vantage points." } }
                }
                @if !insets.is_empty() { div.insets { @for &region in &insets { div.wide[inset_width(region) == WIDE_INSET_WIDTH] { (self.panel(region, inset_width(region), &colours, &[])) } } } }
                figcaption.credit { "Outlines: Natural Earth. Places: GeoNames (CC BY 4.0), UN/LOCODE and airportsdata." }
            }
        }
    }

    fn panel(&self, region: Region, width: f64, colours: &[usize], insets: &[Region]) -> Markup {
        let (from, to) = region.corners();
        let scale = width / (to.0 - from.0);
        let is_world = width == WORLD_WIDTH;
        let height = scale * (to.1 - from.1);
        let mut layout = Layout {
            size: (width, height),
            markers: Vec::new(),
            labels: vec![((0.0, 0.0), (8.0 * region.0.len() as f64, 22.0))],
        };
        let local = |point: Point| (scale * (point.0 - from.0), scale * (point.1 - from.1));
        let visible_at =
            |position: Position| Some(point_of(position)).filter(|&point| region.holds(point));
        let mut drawn = Vec::new();
        for (site, colour) in self.sites.iter().zip(colours) {
            if let Some(point) = site.position.and_then(visible_at) {
                let enlarged = insets.iter().any(|inset| inset.holds(point));
                let radius = if enlarged { 3.0 } else { 4.5 };
                drawn.push((
                    site,
                    colour,
                    layout.place_marker(local(point), radius, !enlarged),
                    radius,
                    enlarged,
                ));
            }
        }
        let crosses = self
            .crosses
            .iter()
            .filter_map(|(name, position)| Some((name, local(visible_at(*position)?))));
        let transform = format!("scale({scale:.4}) translate({:.2} {:.2})", -from.0, -from.1);
        html! {
            svg.panel.world[is_world].inset[!is_world] viewBox=(format!("0 0 {width} {height:.0}")) role="img" aria-label={ "Map: " (region.0) } {
                g transform=(transform) { use href="#land" {} use href={ "#" (self.id) } {} }
                @for (from, to) in insets.iter().map(|inset| inset.corners()) {
                    path.frame d=(format!("M{:.0} {:.0}H{:.0}V{:.0}H{:.0}Z", from.0, from.1, to.0, to.1, from.0)) {}
                }
                @for (name, point) in crosses { path.missed d=(cross(point, if is_world { 2.5 } else { 3.2 })) { title { (visible(name)) } } }
                @for (site, colour, point, radius, _) in drawn.iter().rev() {
                    // The table's rows serve the keyboard, so hundreds of markers need not.
                    a href={ "#" (site.anchor) } tabindex="-1" {
                        path class={ "site c" (colour) } d=(marker(*point, *radius, site.is_vague)) {
                            title { (visible(&site.description)) }
                        }
                    }
                }
                @for (site, _, point, radius, _) in drawn.iter().filter(|drawn| !drawn.4) {
                    @let label = clipped(&site.label, LABEL_CHARS);
                    @if let Some((x, y)) = layout.place_label(*point, *radius, label.chars().count()) {
                        text x=(format!("{x:.0}")) y=(format!("{y:.0}")) { (label) }
                    }
                }
                @if !is_world { text.title x="8" y="18" { (region.0) } }
            }
        }
    }
}

/// Text cut to a length, and safe to show.
pub(crate) fn clipped(text: &str, most: usize) -> String {
    let text = visible(text);
    match text.chars().count() > most {
        true => text.chars().take(most - 1).chain(['…']).collect(),
        false => text.into_owned(),
    }
}

/// Lines of no length, whose round ends are the dots. They keep their size in an inset.
fn dots(positions: &[Position]) -> String {
    let spots: BTreeSet<String> = positions
        .iter()
        .map(|&position| point_of(position))
        .map(|(x, y)| format!("M{x:.1} {y:.1}h0"))
        .collect();
    spots.into_iter().collect()
}

/// A line that would cross the whole map, and not the seam, is left out.
fn spokes(site: Position, dots: &[Position]) -> String {
    let from = point_of(site);
    let ends = dots
        .iter()
        .map(|&dot| point_of(dot))
        .filter(|to| (to.0 - from.0).abs() < WORLD_WIDTH / 2.0);
    ends.map(|(x, y)| format!("M{:.1} {:.1} {x:.1} {y:.1}", from.0, from.1))
        .collect()
}

/// A circle, or for a vague site a diamond.
fn marker((x, y): Point, radius: f64, is_vague: bool) -> String {
    let (r, d) = (radius, 1.3 * radius);
    match is_vague {
        true => format!(
            "M{:.1} {y:.1}l{d:.1} -{d:.1} {d:.1} {d:.1} -{d:.1} {d:.1}z",
            x - d
        ),
        false => format!("M{:.1} {y:.1}a{r} {r} 0 1 0 0 -.01z", x - r),
    }
}

fn cross((x, y): Point, arm: f64) -> String {
    let side = 2.0 * arm;
    format!(
        "M{:.1} {:.1}l{side} {side}m0 -{side}l-{side} {side}",
        x - arm,
        y - arm
    )
}

/// Keeps the markers and labels of one panel off each other.
struct Layout {
    size: Point,
    markers: Vec<(Point, f64)>,
    labels: Vec<(Point, Point)>,
}

impl Layout {
    /// Nodes in one town would hide each other, so a later one steps aside by its own width at most.
    fn place_marker(&mut self, point: Point, radius: f64, may_move: bool) -> Point {
        let around = (0..6).map(|step| f64::from(step) * std::f64::consts::FRAC_PI_3);
        let beside = around.map(|angle| {
            (
                point.0 + 1.6 * radius * angle.cos(),
                point.1 + 1.6 * radius * angle.sin(),
            )
        });
        let is_free = |spot: &Point| {
            self.markers
                .iter()
                .all(|&(other, _)| distance(other, *spot) > 1.2 * radius)
        };
        let spot = [point]
            .into_iter()
            .chain(beside.filter(|_| may_move))
            .find(is_free)
            .unwrap_or(point);
        self.markers.push((spot, radius));
        spot
    }

    /// The start of a label's baseline, if any side of the marker has room.
    fn place_label(&mut self, (x, y): Point, radius: f64, chars: usize) -> Option<Point> {
        let (width, height, gap) = (5.9 * chars as f64, 10.0, radius + 2.0);
        let corners = [
            (x + gap, y - height / 2.0),
            (x - gap - width, y - height / 2.0),
            (x - width / 2.0, y - gap - height),
            (x - width / 2.0, y + gap),
        ];
        let is_free = |from: &Point| {
            let to = (from.0 + width, from.1 + height);
            let overlaps =
                |(a, b): (Point, Point)| from.0 < b.0 && a.0 < to.0 && from.1 < b.1 && a.1 < to.1;
            let boxes = self
                .markers
                .iter()
                .map(|&((x, y), r)| ((x - r, y - r), (x + r, y + r)));
            let inside = from.0 > 0.0 && from.1 > 0.0 && to.0 < self.size.0 && to.1 < self.size.1;
            inside && !boxes.chain(self.labels.iter().copied()).any(overlaps)
        };
        let from = corners.into_iter().find(is_free)?;
        self.labels.push((from, (from.0 + width, from.1 + height)));
        Some((from.0, from.1 + height - 1.5))
    }
}
