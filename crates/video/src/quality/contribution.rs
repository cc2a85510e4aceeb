//! What each document has added to the sums, kept with its key so that a new version can take it back.

use std::num::NonZeroU64;

use systole_core::binary::{Put, Reader};

use crate::dates::MINUTE;
use crate::stored::{pack_flags, unpack_flags};

/// What one version of a document adds to the sums. Durations are in ms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Contribution {
    /// The start of its interval, in minutes since the epoch.
    pub(super) minute: i32,
    /// Tells it from the documents of its key's other views.
    pub(super) view: u16,
    /// If so, it adds nothing.
    pub(super) is_retracted: bool,
    pub(super) play: u32,
    pub(super) rebuffering: u32,
    /// 0 if it has none.
    pub(super) startup: u32,
    /// The numbers of its CDN and its platform.
    pub(super) cell: [u8; 2],
    pub(super) start_failure: bool,
    pub(super) playback_failure: bool,
}

impl Contribution {
    pub(super) fn start(&self) -> i64 {
        i64::from(self.minute) * MINUTE
    }

    /// A key has one contribution in each place.
    pub(super) fn place(&self) -> (i32, u16) {
        (self.minute, self.view)
    }

    fn save(&self, out: &mut Vec<u8>) {
        for number in [self.minute as u32, self.view.into(), self.play, self.rebuffering, self.startup] {
            out.put_u64(number.into());
        }
        out.extend(self.cell);
        out.push(pack_flags([self.is_retracted, self.start_failure, self.playback_failure]));
    }

    fn load(reader: &mut Reader<'_>) -> Self {
        let [minute, view, play, rebuffering, startup] = [(); 5].map(|()| reader.u64() as u32);
        let cell = [reader.u8(), reader.u8()];
        let [is_retracted, start_failure, playback_failure] = unpack_flags(reader.u8());
        let (minute, view) = (minute as i32, view as u16);
        Self { minute, view, is_retracted, play, rebuffering, startup, cell, start_failure, playback_failure }
    }
}

/// The contributions of a key's documents. Those of intervals before a session's cut are in its blocks.
#[derive(Default)]
pub(crate) struct KeyContributions {
    /// The probe that has counted them. They mean nothing to any other.
    pub(super) probe: Option<NonZeroU64>,
    /// From the oldest.
    pub(super) list: Vec<Contribution>,
}

impl KeyContributions {
    pub(crate) fn heap_size(&self) -> usize {
        self.list.capacity() * size_of::<Contribution>()
    }

    /// Takes out those of the intervals that start before `time`.
    pub(crate) fn take_before(&mut self, time: i64) -> Self {
        let count = self.list.partition_point(|contribution| contribution.start() < time);
        Self { probe: self.probe, list: self.list.drain(..count).collect() }
    }

    /// Puts back what [`KeyContributions::take_before`] gave.
    pub(crate) fn put_back(&mut self, taken: impl Iterator<Item = Self>) {
        self.list.extend(taken.filter(|taken| taken.probe == self.probe).flat_map(|taken| taken.list));
        self.list.sort_by_key(Contribution::place);
    }

    pub(crate) fn save(&self, out: &mut Vec<u8>) {
        out.push(self.probe.is_some().into());
        if let Some(probe) = self.probe {
            out.extend(probe.get().to_le_bytes());
            out.put_list(&self.list, |out, contribution| contribution.save(out));
        }
    }

    /// Reads what [`KeyContributions::save`] wrote. The caller asks whether `reader` overran.
    pub(crate) fn load(reader: &mut Reader<'_>) -> Self {
        if reader.u8() == 0 {
            return Self::default();
        }
        Self { probe: NonZeroU64::new(reader.word()), list: reader.list(Contribution::load) }
    }
}
