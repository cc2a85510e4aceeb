//! Turns the errors of DataFusion and its libraries into ours.

use datafusion::error::DataFusionError;
use systole_config::common;
use systole_core::Error;

/// The failure of `action`, for an error of DataFusion, Arrow, Parquet or an object store.
pub fn failure(action: impl std::fmt::Display, cause: impl Into<DataFusionError>) -> Error {
    let cause = cause.into();
    if let DataFusionError::ResourcesExhausted(detail) = cause.find_root() {
        return Error::failed(format!("{action}: {detail}; raise `{}`", common::MEMORY.name));
    }
    Error::failed(format!("{action}: {}", without_response_body(&cause.find_root().to_string())))
}

/// Keeps only the code of an error that S3 answered with, since the rest may quote a signature or a token.
pub(crate) fn without_response_body(message: &str) -> String {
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
        assert_eq!(without_response_body(answer), "400 Bad Request: ExpiredToken");
        assert_eq!(without_response_body("a < b"), "a < b");
    }
}
