//! A session as bytes, for checkpoints. Its version is that of the key's state around it.

use super::{Held, Log, Session};
use crate::engine::codec::{Put, Reader};

impl Session {
    pub(crate) fn save(&self, out: &mut Vec<u8>) {
        let Self { start, opener, log, held, held_bytes: _, clock, over_lifetime, changed_from, written_end } = self;
        let Log { base, count, bytes, skeletons, skeleton_bytes: _, newest, before_newest, play_head } = log;
        for number in
            [*start, opener.0, opener.1.into(), *clock, *base, newest.0, newest.1.into(), *before_newest, *play_head]
        {
            out.put_i64(number);
        }
        for number in [*over_lifetime, *changed_from, written_end.map(|end| end.0), written_end.map(|end| end.1)] {
            out.push(number.is_some().into());
            number.into_iter().for_each(|number| out.put_i64(number));
        }
        out.put_u64(*count as u64);
        out.put_bytes(bytes);
        out.put_u64(skeletons.len() as u64);
        skeletons.iter().for_each(|skeleton| out.put_bytes(skeleton));
        out.put_u64(held.len() as u64);
        for Held { order, clock, shared, own, origin } in held {
            [order.0, order.1.into(), *clock].into_iter().for_each(|number| out.put_i64(number));
            [shared, &**own, origin.as_bytes()].into_iter().for_each(|bytes| out.put_bytes(bytes));
        }
    }

    /// Reads what [`Session::save`] wrote. The caller asks whether `reader` overran.
    pub(crate) fn load(reader: &mut Reader<'_>) -> Self {
        let (start, opener, clock) = (reader.i64(), order(reader), reader.i64());
        let (base, newest, before_newest, play_head) = (reader.i64(), order(reader), reader.i64(), reader.i64());
        let [over_lifetime, changed_from, end, newest_at_end] =
            [(); 4].map(|()| (reader.u8() != 0).then(|| reader.i64()));
        let (count, bytes) = (reader.usize(), reader.bytes().to_vec());
        let skeletons: Vec<std::sync::Arc<[u8]>> = list(reader, |reader| reader.bytes().into());
        let held = list(reader, |reader| Held {
            order: order(reader),
            clock: reader.i64(),
            shared: reader.bytes().into(),
            own: reader.bytes().into(),
            origin: String::from_utf8_lossy(reader.bytes()).into(),
        });
        let (count, skeleton_bytes) = (count.min(bytes.len()), skeletons.iter().map(|skeleton| skeleton.len()).sum());
        let log = Log { base, count, bytes, skeletons, skeleton_bytes, newest, before_newest, play_head };
        let (held_bytes, written_end) = (held.iter().map(Held::size).sum(), end.zip(newest_at_end));
        Self { start, opener, log, held, held_bytes, clock, over_lifetime, changed_from, written_end }
    }
}

fn order(reader: &mut Reader<'_>) -> (i64, i32) {
    (reader.i64(), reader.i64() as i32)
}

fn list<T>(reader: &mut Reader<'_>, read: impl Fn(&mut Reader<'_>) -> T) -> Vec<T> {
    let count = reader.usize().min(reader.rest().len() + 1);
    (0..count).map(|_| read(reader)).collect()
}
