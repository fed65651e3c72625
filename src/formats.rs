//! A file per format. Readers turn bytes into `model` types and say what they had to skip.

mod atlas;
pub(crate) mod capture;
pub(crate) mod catchment_map;
pub(crate) mod cells;
pub(crate) mod clock;
pub(crate) mod collector_file;
pub(crate) mod dns;
pub(crate) mod echo;
mod error;
pub(crate) mod gazetteer;
pub(crate) mod geo;
pub(crate) mod hitlist;
pub(crate) mod json_stream;
mod line_ends;
pub(crate) mod load;
mod observation_table;
pub(crate) mod observations;
pub(crate) mod origins;
pub(crate) mod packet;
mod pool;
pub(crate) mod record;
pub(crate) mod replies;
pub(crate) mod rules;
mod scamper;
pub(crate) mod sink;
mod site_list;
pub(crate) mod source;
mod table;
pub(crate) mod targets;
pub(crate) mod truth;
pub(crate) mod vantages;
pub(crate) mod zone_file;

pub use error::InputError;
pub(crate) use error::Skipped;
