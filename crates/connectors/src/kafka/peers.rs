//! Checks that the members of a group share their checkpoints.
//!
//! With a local folder each, a partition that moves would be read again from where the job began.
//! So every member ends its `client.id` in the id of its checkpoints, where the others can see it.

use std::time::Duration;

use systole_core::{Context, Error, Result};

use super::client::{GROUP_ID, Topic};
use super::probe::MetadataClient;

const MARK: &str = "-checkpoints-";

/// The membership is not polled meanwhile.
const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Peers {
    topic: Topic,
    metadata_client: MetadataClient,
    job_id: String,
}

impl Peers {
    pub(super) fn new(context: &Context, topic: &Topic, job_id: i64) -> Result<Self> {
        Ok(Self {
            topic: topic.clone(),
            metadata_client: MetadataClient::new(context, topic)?,
            job_id: job_id.to_string(),
        })
    }

    pub(super) fn own_client_id(&self) -> String {
        format!("{}{MARK}{}", self.topic.setting("client.id").unwrap_or("systole"), self.job_id)
    }

    /// Fails if a member has other checkpoints. It passes if no broker answers, since an outage must not stop a
    /// hand-over.
    pub(super) fn check(&self) -> Result<()> {
        let group = self.topic.setting(GROUP_ID).unwrap_or_default();
        let members = self.metadata_client.members(group, TIMEOUT).unwrap_or_else(|error| {
            tracing::warn!("cannot see whether the members of the group {group} share their checkpoints: {error}");
            Vec::new()
        });
        if members.iter().filter_map(|id| id.rsplit_once(MARK)).all(|(_, id)| id == self.job_id) {
            return Ok(());
        }
        Err(Error::failed(format!(
            "a member of the group {group} on {} has other checkpoints than this copy. Give all copies one \
             `checkpointEndpoint`, on S3 or a shared disk, and any other job a `kafka.group.id` of its own. A copy \
             that was killed stays a member for kafka.session.timeout.ms",
            self.topic
        )))
    }
}
