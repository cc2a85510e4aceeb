//! RCSE: a day of rich-messaging events becomes stage tables in Parquet, and seven files for dashboards.
//!
//! Each [`Regime`] is a file. All but `events` are SQL; that one sorts lines with the engine, and looks
//! them up in [`dimensions`].

mod active_users;
mod aggregates;
mod check;
mod codes;
mod conf;
mod dimensions;
mod encode;
mod encoding;
mod events;
mod fields;
mod functions;
mod output;
mod pattern;
mod regime;
mod run;
pub mod settings;
mod stage;
mod step;
mod tables;
mod tac;
mod terminal_d;

pub use check::check;
pub use encode::encode;
pub use events::cluster::work;
pub use functions::function;
pub use regime::Regime;
pub use run::run;
