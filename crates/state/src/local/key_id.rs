//! The name of a key in the local stores.

/// Stands for a key. It is the key's routing hash, which keeps a key range together, and a hash with a random secret,
/// so that nobody can choose two keys with one id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyId(pub(super) [u64; 2]);

impl KeyId {
    pub fn routing_hash(self) -> u64 {
        self.0[0]
    }
}
