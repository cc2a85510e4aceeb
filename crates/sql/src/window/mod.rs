//! `systole sql`: a query over each window of any source.
//!
//! [`input`] turns a record into rows of the table `events`. They wait in [`state`] until their
//! window ends, and [`query`] then runs on them. All of that but the query is pure code.

mod assigner;
mod index_types;
mod input;
mod json;
mod masking;
mod ngsi;
pub mod operator;
pub mod properties;
mod query;
mod results;
mod row;
mod row_chunk;
pub mod run;
mod schema;
mod session;
pub mod settings;
mod state;
mod table;
#[cfg(test)]
mod tests;
mod validate;
