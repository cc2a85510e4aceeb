//! Writes a pipeline's results, each under an id that is the same in every run.

use systole_config::endpoint::Endpoint;
use systole_runtime::Scope;

/// The counter of results.
pub const RESULTS: &str = "results";

/// The name of the target, in metrics, files and dead letters.
pub(super) const RESULTS_SINK: &str = "results";

/// The member that holds the id, where it is added.
pub(super) const ID: &str = "result_id";

/// Emits results to a pipeline's target.
#[derive(Clone, Copy)]
pub struct ResultWriter {
    /// Whether the id goes into the record, since the sink may repeat one and has no other place for it.
    pub(super) adds_id: bool,
}

impl ResultWriter {
    pub fn to(target: &Endpoint) -> Self {
        Self { adds_id: matches!(target, Endpoint::Kafka { .. } | Endpoint::Kinesis(_) | Endpoint::Firehose(_)) }
    }

    /// Writes one line of JSON, whose id is `key` and then `rest_of_id`. `knowledge` measures the input
    /// that it was made from: see [`Scope::emit_with_knowledge`].
    pub fn emit(self, scope: &mut Scope<'_>, key: &str, rest_of_id: &str, time: i64, knowledge: u64, json: &[u8]) {
        scope.count(RESULTS, 1);
        // Kinesis takes no empty key.
        let key = if key.is_empty() { "-" } else { key };
        scope.emit_with_knowledge(0, key, rest_of_id, time, knowledge, |line| match json {
            [b'{', members @ .., b'}'] if self.adds_id => {
                let comma = if members.is_empty() { "" } else { "," };
                let id = format!("{key}{rest_of_id}");
                line.extend_from_slice(&json[..json.len() - 1]);
                line.extend_from_slice(format!(r#"{comma}"{ID}":{}}}"#, serde_json::Value::from(id)).as_bytes());
            }
            _ => line.extend_from_slice(json),
        });
    }
}
