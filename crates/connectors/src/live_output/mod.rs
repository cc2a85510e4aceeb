//! What the sinks of a live job have in common: they wait out a full disk, and share a limit of memory.

mod hold;
mod memory;
mod part_buffer;
mod retained;
#[cfg(test)]
mod tests;

pub(crate) use hold::OutputHold;
pub(crate) use memory::SinkMemory;
pub(crate) use part_buffer::PartBuffer;
pub(crate) use retained::RetainedDraft;

/// What all the writers of one sink share, in every checkpoint scope. Clones share it too.
#[derive(Clone)]
pub(crate) struct LiveOutput {
    pub(crate) hold: OutputHold,
    pub(crate) memory: SinkMemory,
}
