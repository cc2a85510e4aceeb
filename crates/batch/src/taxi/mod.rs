//! Taxi trips by day, service and region, from a mobile operator's call records and web logs.
//!
//! One sort serves all three stages. [`records`] turns each accepted line into an [`event`], the
//! engine puts the events in the order of stage 1, and [`operator`] writes that stage, makes stage 2
//! of each subscriber's day by the [`rules`], and adds up stage 3.

#[cfg(feature = "sql")]
pub mod cluster;
mod dictionaries;
mod event;
mod fields;
mod operator;
mod outcomes;
mod period;
mod records;
mod rules;
pub mod run;
pub mod settings;
mod setup;
#[cfg(test)]
mod tests;
