//! Table loads: each snapshot of a data set is appended to a Delta table, whole or as its changes.
//!
//! A delta load never holds rows to compare them. It takes three steps, each made of [`tasks`]:
//!
//! 1. Every row of the [`source`] becomes a small entry with fingerprints of its key and values. The
//!    [`entries`] go into buckets by key. The table's [`index`] has those of the live records.
//! 2. [`classify`] goes through each bucket, and notes where the rows are that must be appended.
//! 3. Only those rows are read again, hashed and written, by [`append`].
//!
//! The [`table`] then commits the files, the schema and the load [`history`] at once, and a [`receipt`] records that
//! the commit was made.

mod append;
mod attempt;
mod changed_keys;
mod changes;
mod classify;
pub mod cluster;
mod columns;
mod control;
pub mod ddl;
mod entries;
mod env;
mod filedate;
mod history;
mod import;
mod index;
mod integrity;
mod kind;
mod layout;
mod load;
mod manifest;
mod output;
mod plan;
pub mod query;
mod receipt;
mod renames;
mod renaming;
pub mod repair;
mod row;
mod rules;
pub mod run;
pub mod settings;
mod source;
mod stored;
mod table;
mod tasks;
mod write_tasks;

pub use columns::TableColumn;
pub use filedate::FileDate;
pub use kind::ColumnType;
