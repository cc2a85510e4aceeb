//! A key's state as the engine holds it.
//!
//! Nearly all of a stream's keys wait for their next heartbeat. Such a key is kept in its stored form, which is one
//! small allocation, and is saved by a copy. It is unpacked from a record until the flush that follows.

use std::sync::Arc;

use systole_core::Result;
use systole_state::{Saved, State};

use super::UnpackedState;
use crate::player::PlayerSession;
use crate::stored::ALLOCATION;

/// Most packed keys fit within this many bytes.
const USUAL_SIZE: usize = 512;

#[derive(Default)]
pub struct KeyState {
    /// While this is set, the other fields are empty.
    unpacked: Option<Box<UnpackedState>>,
    /// Empty for a new key.
    packed: Box<[u8]>,
    /// A cache of the newest skeleton, which `packed` only refers to.
    skeleton: Option<Arc<[u8]>>,
}

impl KeyState {
    #[inline]
    pub(super) fn unpack(&mut self) -> Result<&mut UnpackedState> {
        if !self.packed.is_empty() {
            let mut state = Box::new(UnpackedState::decode_unchecked(&self.packed)?);
            if let Some(open) = &mut state.open {
                open.heartbeats.swap_cached_skeleton(self.skeleton.take());
            }
            *self = Self { unpacked: Some(state), ..Self::default() };
        }
        Ok(self.unpacked.get_or_insert_default())
    }

    /// A player's session stays unpacked, since it shares its labels with the reader.
    pub(super) fn pack(&mut self) {
        if self.player().is_some() {
            return;
        }
        let Some(state) = self.unpacked.take() else { return };
        let mut bytes = Vec::with_capacity(USUAL_SIZE);
        state.encode(&mut bytes);
        // A copy, since an allocation that is shrunk in place leaves a gap that little else fits into.
        self.packed = bytes.as_slice().into();
        self.skeleton = state.open.and_then(|mut open| open.heartbeats.swap_cached_skeleton(None));
    }

    pub(super) fn player(&self) -> Option<&PlayerSession> {
        self.unpacked.as_ref()?.open.as_ref()?.player.as_deref()
    }

    pub(super) fn is_open(&self) -> bool {
        self.unpacked.as_ref().map_or_else(|| UnpackedState::is_open(&self.packed), |state| state.open.is_some())
    }
}

impl State for KeyState {
    fn save(&mut self, _whole: bool, out: &mut Vec<u8>) -> Result<Saved> {
        if self.packed.is_empty() {
            self.unpack()?.encode(out);
        } else {
            out.extend_from_slice(&self.packed);
        }
        Ok(Saved::Whole)
    }

    /// An open key is left unpacked, since it is loaded for a call.
    fn load(&mut self, saved: &[u8]) -> Result<()> {
        *self = Self { unpacked: Some(Box::new(UnpackedState::decode(saved)?)), ..Self::default() };
        if !self.is_open() {
            self.pack();
        }
        Ok(())
    }

    fn heap_size(&self) -> Option<usize> {
        Some(match &self.unpacked {
            Some(state) => size_of::<UnpackedState>() + ALLOCATION + state.heap_size(),
            None => self.packed.len() + ALLOCATION + self.skeleton.as_ref().map_or(0, |it| it.len() + 2 * ALLOCATION),
        })
    }

    fn drop_caches(&mut self) {
        self.pack();
        self.skeleton = None;
        if let Some(open) = self.unpacked.as_mut().and_then(|state| state.open.as_mut()) {
            open.heartbeats.drop_caches();
        }
    }
}
