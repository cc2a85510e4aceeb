//! What the answers of Kinesis and Firehose mean. Their calls for batches of records are alike.

use super::{RecordRefusal, RequestFailure, Verdict};
use crate::aws::{AwsError, AwsErrorKind};

impl From<AwsError> for RequestFailure {
    fn from(fault: AwsError) -> Self {
        match fault.kind {
            _ if fault.status == 413 => Self::TooLarge,
            AwsErrorKind::Transient => Self::Transient(fault.to_string()),
            _ => Self::Denied(fault.to_string()),
        }
    }
}

/// A role that may only write cannot describe its stream, which is not an error.
pub(crate) fn undescribed(fault: AwsError) -> Result<String, RequestFailure> {
    if fault.kind != AwsErrorKind::Forbidden {
        return Err(fault.into());
    }
    Ok("reached, but the credentials may not describe the stream".into())
}

pub(crate) fn check_size(bytes: usize, limit: usize, service: &str) -> Result<(), RecordRefusal> {
    if bytes > limit {
        return Err(RecordRefusal::too_large(format!("{bytes} bytes, and {service} takes at most {limit}")));
    }
    Ok(())
}

/// Both services fail single records only for transient reasons.
pub(crate) fn verdict(error_code: Option<&str>, message: Option<&str>) -> Verdict {
    match error_code {
        None | Some("") => Verdict::Delivered,
        Some(code) => Verdict::Retry(format!("{code}: {}", message.unwrap_or("no reason given"))),
    }
}
