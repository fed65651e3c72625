//! Reading files as people save them, and refusing those that cannot be read.

mod cases;
mod hostile;
mod inputs;
mod lines;
mod transcripts;
