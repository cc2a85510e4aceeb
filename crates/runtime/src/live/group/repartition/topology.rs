//! What forwarders and the readers of the shared log agree on.

use systole_core::Share;

/// It never changes in a job's life.
#[derive(Clone, Copy)]
pub(crate) struct Topology {
    pub(crate) job: u32,
    /// The number of the log's partitions. Each source has one forwarder for each.
    pub(crate) partitions: usize,
    pub(crate) sources: usize,
}

impl Topology {
    pub(crate) fn forwarders(self) -> usize {
        self.partitions * self.sources
    }

    /// The forwarders that go wherever this partition of the log is assigned.
    pub(crate) fn forwarders_of(self, partition: usize) -> impl Iterator<Item = usize> {
        (partition..self.forwarders()).step_by(self.partitions)
    }

    /// The number of a forwarder's source, and its share of that.
    pub(crate) fn share_of(self, forwarder: usize) -> (usize, Share) {
        (forwarder / self.partitions, Share { index: forwarder % self.partitions, of: self.partitions })
    }
}

/// The name of a forwarder's scope, and of its clock in a partition's watermark.
pub(crate) fn forwarder_name(forwarder: usize) -> String {
    format!("source/{forwarder}")
}
