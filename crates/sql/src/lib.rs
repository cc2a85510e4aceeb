//! SQL over Parquet and tables in memory, on DataFusion.
//!
//! A [`SqlSession`] runs queries within a budget. [`Storage`] reaches the [`StoragePath`]s that tables lie
//! in. Every call blocks, so none may be made on the I/O runtime.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod batch;
pub mod cluster;
pub mod delta;
mod error;
mod function;
mod overflow;
pub mod parquet;
mod path;
mod pool;
mod session;
mod spilling;
mod storage;
mod sum;
pub mod window;

pub use batch::{batch_of, cast, rows_of};
pub use error::failure;
pub use function::{FunctionFactory, portable, text_function};
pub use path::StoragePath;
pub use session::SqlSession;
pub use storage::Storage;
