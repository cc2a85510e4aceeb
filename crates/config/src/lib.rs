//! Property files, overrides and endpoints, turned into typed settings.
//!
//! A job defines each [`Property`] once and lists them in a [`PropertyTable`]. [`Layers`] holds what the
//! user wrote, and [`Properties`] reads it.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod common;
pub mod endpoint;
mod file;
mod layers;
mod properties;
pub mod remote;
mod replaced_dates;
pub mod sheet;
mod table;
#[cfg(test)]
mod tests;

pub use layers::Layers;
pub use properties::{Environment, Properties, choice, integer};
pub use replaced_dates::ReplacedDates;
pub use table::{Property, PropertyTable, Section};
