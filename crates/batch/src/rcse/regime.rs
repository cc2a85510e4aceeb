//! The steps that make up a day.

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
