//! Jobs behind HTTP: the health and metrics of one that a command runs, and the [`Service`] that hosts many.
//!
//! A [`JobTask`] is a command with its settings, and runs alike from either.

pub(crate) mod api;
mod calendar;
mod dashboard;
mod group;
pub(crate) mod health;
mod history;
pub(crate) mod insight;
mod metrics;
pub(crate) mod runtime;
mod schedule;
mod server;
pub(crate) mod settings;
mod supervisor;
pub(crate) mod task;
#[cfg(test)]
mod tests;

pub(crate) use dashboard::ExtraPage;
pub(crate) use group::{HostResources, HostedGroup};
pub(crate) use server::HttpServer;
pub(crate) use supervisor::Service;
pub(crate) use task::JobTask;
