//! SQL over Parquet and tables in memory, on DataFusion.
//!
//! A [`SqlSession`] runs queries within a budget. [`Storage`] reaches the [`StoragePath`]s that tables lie
//! in. Every call blocks, so none may be made on the I/O runtime.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod batch;
pub mod cluster;
pub mod delta;
mod function;
mod overflow;
pub mod parquet;
mod place;
mod pool;
mod session;
mod storage;
mod sum;
pub mod window;

pub use batch::{batch_of, rows_of};
use datafusion::error::DataFusionError;
pub use function::{lookup, portable, text_function};
pub(crate) use overflow::fail_on_overflow;
pub use place::StoragePath;
pub use session::SqlSession;
pub(crate) use session::{
    configuration as spilling_configuration, forbid_dynamic_filters, runtime as spilling_runtime,
};
pub use storage::Storage;
use systole_config::common;
use systole_core::Error;

/// The failure of `action`, for an error of DataFusion, Arrow, Parquet or an object store.
pub fn failure(action: impl std::fmt::Display, cause: impl Into<DataFusionError>) -> Error {
    let cause = cause.into();
    if let DataFusionError::ResourcesExhausted(detail) = cause.find_root() {
        return Error::failed(format!("{action}: {detail}; raise `{}`", common::MEMORY.name));
    }
    Error::failed(format!("{action}: {}", without_answer(&cause.find_root().to_string())))
}

/// Keeps only the code of an error that S3 answered with, since the rest may quote a signature or a token.
fn without_answer(message: &str) -> String {
    let Some(start) = message.find("<?xml").or_else(|| message.find("<Error>")) else { return message.to_owned() };
    let code = message.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map_or("", |(code, _)| code);
    format!("{}{code}", &message[..start])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_of_s3_is_cut_down_to_its_code() {
        let answer = "400 Bad Request: <?xml?><Error><Code>ExpiredToken</Code><Token-0>secret</Token-0></Error>";
        assert_eq!(without_answer(answer), "400 Bad Request: ExpiredToken");
        assert_eq!(without_answer("a < b"), "a < b");
    }
}
