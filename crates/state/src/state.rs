//! The contract between a key's state and the checkpoints.

use systole_core::Result;
use systole_core::binary::{Put, Reader};

/// What an operator remembers of one key, in a form that checkpoints can store.
///
/// Build it from [`ValueState`](crate::ValueState), [`ListState`](crate::ListState) and
/// [`MapState`](crate::MapState), in pairs, or implement it for a layout of your own.
pub trait State: Default + Send + 'static {
    /// Whether [`State::save`] may give a [`Saved::Change`]. What was saved before then stays in use.
    const SAVES_CHANGES: bool = false;

    /// Appends the state or, unless it must be `whole`, what has changed since the last call.
    /// A failure ends the run before the checkpoint is valid.
    fn save(&mut self, whole: bool, out: &mut Vec<u8>) -> Result<Saved>;

    /// Applies what [`State::save`] wrote, in this release or an earlier one. A whole state is applied to the
    /// default, and each change to the result of those before it. The next change counts from here.
    ///
    /// A key that is moved to the disk is saved and loaded too, which can happen between any two calls.
    fn load(&mut self, saved: &[u8]) -> Result<()>;

    /// The bytes that it has allocated. It is asked after every call, so it must be quick. Without an answer, the
    /// engine estimates them from what it saves and from the records that it has had since.
    fn heap_size(&self) -> Option<usize> {
        None
    }

    /// Drops what it can read again from its [`Blocks`](crate::Blocks). The engine calls this when memory is short,
    /// before it moves whole keys to the disk.
    fn drop_caches(&mut self) {}
}

/// What [`State::save`] has written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Saved {
    /// All of the state.
    Whole,
    /// A change.
    Change {
        /// About the bytes that all of the state would take.
        whole: usize,
    },
}

impl<A: State, B: State> State for (A, B) {
    const SAVES_CHANGES: bool = A::SAVES_CHANGES || B::SAVES_CHANGES;

    fn save(&mut self, whole: bool, out: &mut Vec<u8>) -> Result<Saved> {
        let size = save_member(&mut self.0, whole, out)? + save_member(&mut self.1, whole, out)?;
        Ok(if whole || !Self::SAVES_CHANGES { Saved::Whole } else { Saved::Change { whole: size } })
    }

    fn load(&mut self, saved: &[u8]) -> Result<()> {
        let mut reader = Reader::new(saved);
        load_member(&mut self.0, &mut reader)?;
        load_member(&mut self.1, &mut reader)
    }

    fn heap_size(&self) -> Option<usize> {
        Some(self.0.heap_size()? + self.1.heap_size()?)
    }

    fn drop_caches(&mut self) {
        self.0.drop_caches();
        self.1.drop_caches();
    }
}

/// Gives about the bytes that all of the member would take.
fn save_member(member: &mut impl State, whole: bool, out: &mut Vec<u8>) -> Result<usize> {
    let mut bytes = Vec::new();
    let saved = member.save(whole, &mut bytes)?;
    out.push((saved == Saved::Whole).into());
    out.put_bytes(&bytes);
    Ok(match saved {
        Saved::Whole => bytes.len(),
        Saved::Change { whole } => whole,
    })
}

fn load_member<S: State>(member: &mut S, reader: &mut Reader<'_>) -> Result<()> {
    let is_whole = reader.u8() != 0;
    if is_whole {
        *member = S::default();
    }
    member.load(reader.bytes())
}
