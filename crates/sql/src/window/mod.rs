//! `systole sql`: a query over each window of any source.
//!
//! [`input`] turns a record into rows of the table `events`. They wait in [`open`] until their
//! window ends, and [`query`] then runs on them. All of that but the query is pure code.

mod answers;
mod assigner;
mod index_types;
mod input;
mod masking;
mod notified;
mod open;
pub mod operator;
mod plain;
mod query;
mod row;
pub mod run;
mod schema;
mod session;
pub mod settings;
mod table;
#[cfg(test)]
mod tests;
mod vet;
