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
mod run;
pub mod settings;
mod stage;
mod tables;
mod tac;
mod terminal_d;

pub use check::check;
pub use encode::encode;
pub use events::cluster::work;
pub use functions::function;
pub use run::run;

/// One step of a day.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Regime {
    TerminalD,
    Events,
    Conf,
    ActiveUsers,
    Aggregates,
    Output,
}

impl Regime {
    /// In the daily order.
    pub const ALL: [Self; 6] =
        [Self::TerminalD, Self::Events, Self::Conf, Self::ActiveUsers, Self::Aggregates, Self::Output];

    pub fn name(self) -> &'static str {
        match self {
            Self::TerminalD => "terminalD",
            Self::Events => "events",
            Self::Conf => "conf",
            Self::ActiveUsers => "activeUsers",
            Self::Aggregates => "aggregates",
            Self::Output => "output",
        }
    }
}
