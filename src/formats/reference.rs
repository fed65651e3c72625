//! What is known beforehand: targets, operators' lists, naming rules, zones, places and ASes.

pub(crate) mod exchanges;
pub(crate) mod gazetteer;
pub(crate) mod geo;
pub(crate) mod limits;
pub(crate) mod origins;
pub(crate) mod routes;
pub(crate) mod rules;
mod site_list;
pub(crate) mod targets;
pub(crate) mod truth;
pub(crate) mod vantages;
pub(crate) mod vrps;
pub(crate) mod zone_file;
