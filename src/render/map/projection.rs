//! From positions on Earth to points on the world map, and the regions that insets show.

use crate::model::Position;

/// The width of the world map, in the units of a [`Point`].
pub(super) const WORLD_WIDTH: f64 = 1000.0;

/// An x and a y, from the top left corner.
pub(super) type Point = (f64, f64);

/// A part of the world, with its edges in degrees.
#[derive(Clone, Copy)]
pub(super) struct Region {
    pub(super) name: &'static str,
    west: f64,
    east: f64,
    south: f64,
    north: f64,
}

/// Its left and right edges meet in the Bering Strait, so that no continent is cut.
pub(super) const WORLD: Region = Region {
    name: "World",
    west: -168.0,
    east: 192.0,
    south: -56.0,
    north: 74.0,
};

/// Each is about three wide to two high when projected.
pub(super) const REGIONS: [Region; 5] = [
    Region {
        name: "Europe",
        west: -12.0,
        east: 42.0,
        south: 35.0,
        north: 62.5,
    },
    Region {
        name: "North America",
        west: -128.0,
        east: -64.0,
        south: 19.0,
        north: 54.5,
    },
    Region {
        name: "South and East Asia",
        west: 66.0,
        east: 146.0,
        south: -9.0,
        north: 42.0,
    },
    Region {
        name: "South America",
        west: -96.0,
        east: -22.0,
        south: -38.0,
        north: 10.0,
    },
    Region {
        name: "Africa and the Middle East",
        west: -29.0,
        east: 79.0,
        south: -35.5,
        north: 34.0,
    },
];

impl Region {
    /// The top left corner and the bottom right one.
    pub(super) fn corners(self) -> (Point, Point) {
        (
            project(self.west, self.north),
            project(self.east, self.south),
        )
    }

    pub(super) fn holds(self, (x, y): Point) -> bool {
        let ((left, top), (right, bottom)) = self.corners();
        (left..=right).contains(&x) && (top..=bottom).contains(&y)
    }
}

/// Miller's projection, which keeps regional shapes familiar.
pub(super) fn project(longitude: f64, latitude: f64) -> Point {
    let unit = WORLD_WIDTH / 360.0;
    let north = |latitude: f64| 1.25 * (45.0 + 0.4 * latitude).to_radians().tan().ln().to_degrees();
    (
        unit * (longitude - WORLD.west),
        unit * (north(WORLD.north) - north(latitude)),
    )
}

/// A position beyond the map's top or bottom is drawn on that edge.
pub(super) fn point_of(position: Position) -> Point {
    let mut longitude = position.longitude();
    if longitude < WORLD.west {
        longitude += 360.0;
    }
    project(
        longitude,
        position.latitude().clamp(WORLD.south, WORLD.north),
    )
}

pub(super) fn distance(a: Point, b: Point) -> f64 {
    (a.0 - b.0).hypot(a.1 - b.1)
}
