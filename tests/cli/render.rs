//! Reports in every format.

mod browser;
mod reports;
