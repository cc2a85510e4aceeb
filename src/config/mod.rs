//! Property files, overrides and endpoints, turned into typed settings.
//!
//! A job defines each [`Property`] once and lists them in a [`Table`]. [`Layers`] holds what the
//! user wrote, and [`Properties`] reads it.

pub(crate) mod common;
pub(crate) mod endpoint;
mod file;
mod layers;
mod properties;
#[cfg_attr(not(feature = "sql"), allow(dead_code))]
pub(crate) mod remote;
mod replaced_dates;
pub(crate) mod sheet;
mod table;
#[cfg(test)]
mod tests;
pub(crate) mod text;

pub(crate) use layers::Layers;
pub(crate) use properties::{Environment, Properties, choice, integer};
pub(crate) use replaced_dates::ReplacedDates;
pub(crate) use table::{Property, Section, Table, section};
