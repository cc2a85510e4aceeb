//! What forwarders and the readers of the shared log agree on.

/// It never changes in a job's life.
#[derive(Clone, Copy)]
pub(crate) struct Topology {
    pub(crate) job: u32,
    /// The number of the log's partitions. There is one forwarder for each.
    pub(crate) partitions: usize,
}

/// The name of a forwarder's scope, and of its clock in a partition's watermark.
pub(crate) fn forwarder_name(forwarder: usize) -> String {
    format!("source/{forwarder}")
}
