//! Keeps the markers and labels of one panel off each other.

use super::projection::{Point, distance};

const LABEL_HEIGHT: f64 = 11.0;

/// At least as wide as the character is in the common sans-serif fonts, at 10 pixels.
fn width_of(c: char) -> f64 {
    match c {
        'i' | 'j' | 'l' | 'f' | 't' | 'r' | '.' | ',' | ':' | '-' | ' ' => 4.2,
        'm' | 'w' | 'M' | 'W' => 10.0,
        'A'..='Z' => 8.0,
        '\0'..='\u{24f}' => 6.5,
        _ => 10.0,
    }
}

#[derive(Clone, Copy)]
struct Rectangle {
    left: f64,
    top: f64,
    right: f64,
    bottom: f64,
}

impl Rectangle {
    fn new((left, top): Point, width: f64, height: f64) -> Self {
        Self {
            left,
            top,
            right: left + width,
            bottom: top + height,
        }
    }

    fn overlaps(self, other: Self) -> bool {
        self.left < other.right
            && other.left < self.right
            && self.top < other.bottom
            && other.top < self.bottom
    }
}

struct Marker {
    centre: Point,
    radius: f64,
}

impl Marker {
    fn bounds(&self) -> Rectangle {
        let (x, y) = self.centre;
        Rectangle {
            left: x - self.radius,
            top: y - self.radius,
            right: x + self.radius,
            bottom: y + self.radius,
        }
    }
}

/// What has been placed in a panel so far.
pub(super) struct Layout {
    width: f64,
    height: f64,
    markers: Vec<Marker>,
    /// A label covers one of these only if it has no other room.
    crosses: Vec<Marker>,
    labels: Vec<Rectangle>,
}

impl Layout {
    /// Keeps the top left corner free for the title.
    pub(super) fn new(width: f64, height: f64, title: &str) -> Self {
        let title = Rectangle::new((0.0, 0.0), 8.0 * title.len() as f64, 22.0);
        Self {
            width,
            height,
            markers: Vec::new(),
            crosses: Vec::new(),
            labels: vec![title],
        }
    }

    pub(super) fn place_cross(&mut self, centre: Point, radius: f64) {
        self.crosses.push(Marker { centre, radius });
    }

    /// Returns where the marker goes. Nodes in one town would hide each other, so a later one may
    /// step aside, by its own width at most.
    pub(super) fn place_marker(&mut self, point: Point, radius: f64, may_move: bool) -> Point {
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
                .all(|other| distance(other.centre, *spot) > 1.2 * radius)
        };
        let spot = [point]
            .into_iter()
            .chain(beside.filter(|_| may_move))
            .find(is_free)
            .unwrap_or(point);
        self.markers.push(Marker {
            centre: spot,
            radius,
        });
        spot
    }

    /// Returns the start of the label's baseline, if any side of the marker has room.
    pub(super) fn place_label(&mut self, (x, y): Point, radius: f64, text: &str) -> Option<Point> {
        let width = text.chars().map(width_of).sum::<f64>();
        let gap = radius + 2.0;
        // To the right of the marker, to its left, above it, below it, and then at its corners.
        let corners = [
            (x + gap, y - LABEL_HEIGHT / 2.0),
            (x - gap - width, y - LABEL_HEIGHT / 2.0),
            (x - width / 2.0, y - gap - LABEL_HEIGHT),
            (x - width / 2.0, y + gap),
            (x + radius, y - radius - LABEL_HEIGHT),
            (x + radius, y + radius),
            (x - radius - width, y - radius - LABEL_HEIGHT),
            (x - radius - width, y + radius),
        ];
        let areas = corners.map(|corner| Rectangle::new(corner, width, LABEL_HEIGHT));
        let covered = |area: &Rectangle| {
            self.crosses
                .iter()
                .filter(|cross| cross.bounds().overlaps(*area))
                .count()
        };
        let label = areas
            .into_iter()
            .filter(|&area| self.is_free(area))
            .min_by_key(covered)?;
        self.labels.push(label);
        Some((label.left, label.bottom - 1.5))
    }

    fn is_free(&self, area: Rectangle) -> bool {
        let is_inside = area.left > 0.0
            && area.top > 0.0
            && area.right < self.width
            && area.bottom < self.height;
        let markers = self.markers.iter().map(Marker::bounds);
        let mut taken = markers.chain(self.labels.iter().copied());
        is_inside && !taken.any(|other| area.overlaps(other))
    }
}
