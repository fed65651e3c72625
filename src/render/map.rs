//! A world map of sites and the dots that belong to them, with insets where sites crowd.

mod layout;
pub(crate) mod pies;
mod projection;
mod shapes;

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::fmt::Write;

use maud::{Markup, html};

use self::layout::Layout;
use self::projection::{Point, REGIONS, Region, WORLD, WORLD_WIDTH, distance, point_of, project};
use self::shapes::{cross, dots, marker, spokes};
use super::page::{Tone, visible};
use crate::formats::reference::gazetteer::OUTLINES;
use crate::model::{Position, some_of};

/// The markup by which a map refers to the outlines. A page that contains it needs [`land`] too.
pub(crate) const USES_LAND: &str = "href=\"#land\"";

/// The colours `.c0` to `.c6` of the style sheet.
const COLOURS: usize = 7;

/// Two sites closer than this on the world map, in its 1,000 units, crowd each other's labels.
const CROWDED: f64 = 22.0;

/// A region gets an inset when this many of its sites are crowded.
const CROWDED_SITES: usize = 3;

/// An inset with more sites than this takes the page's whole width.
const SITES_IN_AN_INSET: usize = 40;

/// Up to this many dots, a line ties each to its site. More would hide the map.
const DOTS_WITH_LINES: usize = 100;

const FLAGGED_SITES_NAMED: usize = 12;

const INSET_WIDTH: f64 = 520.0;
const WIDE_INSET_WIDTH: f64 = 960.0;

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
    /// The tooltip of its marker.
    pub(crate) description: String,
    /// The id of the table row that its marker links to.
    pub(crate) anchor: String,
    /// Where the marker leads instead, if that is another page.
    pub(crate) link: Option<String>,
    /// On a map of states, it gives the colour. Otherwise colours only tell neighbours apart.
    pub(crate) tone: Option<Tone>,
    pub(crate) position: Option<Position>,
    /// Whether the position is only an estimate. The marker is then a diamond.
    pub(crate) is_vague: bool,
    pub(crate) standing: Standing,
    pub(crate) dots: Vec<Position>,
}

impl Site {
    fn class(&self, colour: usize) -> String {
        self.tone
            .map_or(format!("c{colour}"), |tone| tone.class().to_owned())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Plain,
    /// It may not be a node of its own. Its marker is hollow.
    Doubtful,
    /// Its marker has a red ring, which [`Map::flagged`] explains.
    Flagged,
}

#[derive(Default)]
pub(crate) struct Map {
    /// The id of the map's dots, which must be unique within the page.
    pub(crate) id: String,
    /// The most important first.
    pub(crate) sites: Vec<Site>,
    pub(crate) grey_dots: Vec<Position>,
    pub(crate) crosses: Vec<(String, Position)>,
    /// The legend's words for a site, a vague site, a dot, a grey dot and a cross.
    pub(crate) legend: [&'static str; 5],
    pub(crate) flagged: &'static str,
}

/// A site's marker in one panel.
struct PlacedSite<'a> {
    site: &'a Site,
    colour: usize,
    point: Point,
    radius: f64,
    /// Whether an inset shows the site too. It is then small here, and has no label.
    is_in_inset: bool,
}

impl Map {
    pub(crate) fn is_empty(&self) -> bool {
        self.crosses.is_empty()
            && self
                .sites
                .iter()
                .all(|site| site.position.is_none() && site.dots.is_empty())
    }

    /// A colour for each site. It avoids the colour of a site in the same spot, then prefers the
    /// colour that the fewest nearby dots have, and then the one whose nearest use is furthest
    /// away.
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
                let nearby_dots: usize = site
                    .dots
                    .iter()
                    .filter_map(|dot| dots_in.get(&cell(dot)))
                    .map(|counts| counts[*colour])
                    .sum();
                let nearest_use = uses[*colour]
                    .iter()
                    .map(|&used| distance(used, point) as u32)
                    .min()
                    .unwrap_or(u32::MAX);
                (
                    nearest_use < CROWDED as u32 / 4,
                    nearby_dots,
                    Reverse(nearest_use),
                )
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
        let positions = self.sites.iter().filter_map(|site| site.position);
        let points: Vec<Point> = positions.map(point_of).collect();
        let insets = crowded_regions(&points);
        let dot_size = match self.dot_count() {
            0..=DOTS_WITH_LINES => 6.0,
            count if count <= 2000 => 4.0,
            _ => 2.6,
        };
        let inset = |region: Region| {
            let sites = points.iter().filter(|&&point| region.holds(point)).count();
            let is_wide = sites > SITES_IN_AN_INSET;
            let width = if is_wide {
                WIDE_INSET_WIDTH
            } else {
                INSET_WIDTH
            };
            html! { div.wide[is_wide] { (self.panel(region, width, &colours, &[])) } }
        };
        let flagged = self
            .sites
            .iter()
            .filter(|site| site.standing == Standing::Flagged && site.position.is_some());
        let flagged = Vec::from_iter(flagged.map(|site| &site.label));
        html! {
            figure.map style={ "--dot:" (dot_size) } {
                svg.definitions aria-hidden="true" { defs { (self.dot_layer(&colours)) } }
                (self.panel(WORLD, WORLD_WIDTH, &colours, &insets))
                (self.draw_legend())
                @if !flagged.is_empty() {
                    // A phone shows the world without labels.
                    p.narrow { "With a ring: " (visible(&some_of(&flagged, FLAGGED_SITES_NAMED))) "." }
                }
                @if !insets.is_empty() {
                    div.insets { @for &region in &insets { (inset(region)) } }
                }
                figcaption.credit {
                    "Outlines: Natural Earth. "
                    "Places: GeoNames (CC BY 4.0), UN/LOCODE and airportsdata."
                }
            }
        }
    }

    fn dot_count(&self) -> usize {
        self.grey_dots.len() + self.sites.iter().map(|site| site.dots.len()).sum::<usize>()
    }

    /// The dots and their lines, which are defined once and used by every panel.
    fn dot_layer(&self, colours: &[usize]) -> Markup {
        let sites = || self.sites.iter().zip(colours);
        html! {
            g id=(self.id) {
                @if self.dot_count() <= DOTS_WITH_LINES {
                    @for (site, colour) in sites() {
                        @if let Some(position) = site.position {
                            path class={ "spokes " (site.class(*colour)) } d=(spokes(position, &site.dots)) {}
                        }
                    }
                }
                path.dots.grey d=(dots(&self.grey_dots)) {}
                @for (site, colour) in sites().filter(|(site, _)| !site.dots.is_empty()) {
                    path id={ (site.anchor) "-dots" } class={ "dots " (site.class(*colour)) }
                        d=(dots(&site.dots)) {}
                }
            }
        }
    }

    /// Explains the symbols that occur on this map.
    fn draw_legend(&self) -> Markup {
        let [site, vague_site, dot, grey_dot, missed] = self.legend;
        let placed = || self.sites.iter().filter(|site| site.position.is_some());
        let key = |symbol: Markup, words: &str| {
            html! { span { svg viewBox="-7 -7 14 14" aria-hidden="true" { (symbol) } (words) } }
        };
        let tones: BTreeSet<Tone> = self.sites.iter().filter_map(|site| site.tone).collect();
        // Where colours are states, a symbol's shape is explained in none of them.
        let colour = if tones.is_empty() { "c0" } else { "blank" };
        html! {
            div.legend {
                @for tone in &tones { span { i class={ "swatch " (tone.class()) } {} (tone.meaning()) } }
                @if placed().any(|site| !site.is_vague) {
                    (key(html! { circle.site.(colour) r="5" {} }, site))
                }
                @if placed().any(|site| site.is_vague) {
                    (key(html! { path.site.(colour) d=(marker((0.0, 0.0), 4.5, true)) {} }, vague_site))
                }
                @if placed().any(|site| site.standing == Standing::Doubtful) {
                    (key(html! { circle.site.c0.doubtful r="5" {} }, "node of low confidence"))
                }
                @if placed().any(|site| site.standing == Standing::Flagged) {
                    (key(html! { circle.flag r="5.8" {} circle.site.(colour) r="2.8" {} }, self.flagged))
                }
                @if self.dot_count() > self.grey_dots.len() {
                    (key(html! { circle.dot.(colour) r="2.5" {} }, dot))
                }
                @if !self.grey_dots.is_empty() {
                    (key(html! { circle.dot.grey r="2.5" {} }, grey_dot))
                }
                @if !self.crosses.is_empty() {
                    (key(html! { path.missed d=(cross((0.0, 0.0), 4.0)) {} }, missed))
                }
                @if self.dot_count() > self.grey_dots.len() {
                    span.hint {
                        @if tones.is_empty() && self.sites.len() > COLOURS { "Colours repeat. " }
                        "Point at a node to see only its vantage points."
                    }
                }
            }
        }
    }

    /// Draws the world or one region, with a frame around each of the `insets`.
    fn panel(&self, region: Region, width: f64, colours: &[usize], insets: &[Region]) -> Markup {
        let (from, to) = region.corners();
        let scale = width / (to.0 - from.0);
        let is_world = width == WORLD_WIDTH;
        let height = scale * (to.1 - from.1);
        let mut layout = Layout::new(width, height, region.name);
        let local = |point: Point| (scale * (point.0 - from.0), scale * (point.1 - from.1));
        let visible_at =
            |position: Position| Some(point_of(position)).filter(|&point| region.holds(point));
        let mut placed_sites = Vec::new();
        for (site, &colour) in self.sites.iter().zip(colours) {
            if let Some(point) = site.position.and_then(visible_at) {
                let is_in_inset = insets.iter().any(|inset| inset.holds(point));
                let radius = if is_in_inset { 3.0 } else { 4.5 };
                let point = layout.place_marker(local(point), radius, !is_in_inset);
                placed_sites.push(PlacedSite {
                    site,
                    colour,
                    point,
                    radius,
                    is_in_inset,
                });
            }
        }
        let crosses = self
            .crosses
            .iter()
            .filter_map(|(name, position)| Some((name, local(visible_at(*position)?))));
        let cross_arm = if is_world { 2.5 } else { 3.2 };
        for (_, point) in crosses.clone() {
            layout.place_cross(point, cross_arm);
        }
        let view_box = format!("0 0 {width} {height:.0}");
        let transform = format!("scale({scale:.4}) translate({:.2} {:.2})", -from.0, -from.1);
        html! {
            svg.panel.world[is_world].inset[!is_world] viewBox=(view_box) role="img"
                aria-label={ "Map: " (region.name) } {
                g transform=(transform) { use href="#land" {} use href={ "#" (self.id) } {} }
                @for ((left, top), (right, bottom)) in insets.iter().map(|inset| inset.corners()) {
                    @let outline = format!("M{left:.0} {top:.0}H{right:.0}V{bottom:.0}H{left:.0}Z");
                    path.frame d=(outline) {}
                }
                @for (name, point) in crosses {
                    path.missed d=(cross(point, cross_arm)) { title { (visible(name)) } }
                }
                @for placed in placed_sites.iter().rev() { (placed.draw_marker()) }
                @for placed in placed_sites.iter().filter(|placed| !placed.is_in_inset) {
                    (placed.draw_label(&mut layout))
                }
                @if !is_world { text.title x="8" y="18" { (region.name) } }
            }
        }
    }
}

impl PlacedSite<'_> {
    fn draw_marker(&self) -> Markup {
        let Self {
            site,
            point,
            radius,
            ..
        } = *self;
        let own_row = || (!site.anchor.is_empty()).then(|| format!("#{}", site.anchor));
        let link = site.link.clone().or_else(own_row);
        html! {
            // The table's rows can be reached by keyboard, so hundreds of markers need no tab stop.
            a href=[link] data-dots=[(!site.dots.is_empty()).then(|| format!("{}-dots", site.anchor))] tabindex="-1" {
                @if site.standing == Standing::Flagged {
                    path.flag d=(marker(point, radius + 2.5, false)) {}
                }
                path.site.(site.class(self.colour)).doubtful[site.standing == Standing::Doubtful]
                    d=(marker(point, radius, site.is_vague)) {
                    title { (visible(&site.description)) }
                }
            }
        }
    }

    /// Draws nothing if the label has no room.
    fn draw_label(&self, layout: &mut Layout) -> Markup {
        let label = visible(&self.site.label);
        let ring = if self.site.standing == Standing::Flagged {
            2.5
        } else {
            0.0
        };
        let start = layout.place_label(self.point, self.radius + ring, &label);
        html! {
            @if let Some((x, y)) = start {
                text x=(format!("{x:.0}")) y=(format!("{y:.0}")) { (label) }
            }
        }
    }
}

/// The regions that get an inset, given the points of all sites.
fn crowded_regions(points: &[Point]) -> Vec<Region> {
    // Every point is close to itself, so it takes a second one to crowd it.
    let is_crowded = |&point: &Point| {
        let mut close = points
            .iter()
            .filter(|&&other| distance(point, other) < CROWDED);
        close.nth(1).is_some()
    };
    let crowded: Vec<Point> = points.iter().copied().filter(is_crowded).collect();
    let needs_inset = |region: &Region| {
        crowded.iter().filter(|&&point| region.holds(point)).count() >= CROWDED_SITES
    };
    REGIONS.into_iter().filter(needs_inset).collect()
}
