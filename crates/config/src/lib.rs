//! Property files, overrides and endpoints, turned into typed settings.
//!
//! A job defines each [`Property`] once and lists them in a [`PropertyTable`]. [`Layers`] holds what the
//! user wrote, and [`Properties`] reads it.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod common;
pub mod endpoint;
mod file;
pub mod hosting;
mod layers;
mod properties;
mod property;
pub mod remote;
mod replaced_dates;
pub mod sheet;
mod table;
#[cfg(test)]
mod tests;

pub use layers::Layers;
pub use properties::{Environment, Properties, choice, escape, integer};
pub use property::{Property, Section};
pub use replaced_dates::ReplacedDates;
pub use table::PropertyTable;
