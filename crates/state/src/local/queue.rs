//! A priority queue of keys by time, which keeps its later entries in pages on the disk.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use systole_core::Result;
use systole_core::binary::{Put, Reader};

use super::key_id::KeyId;

/// The entries in a page.
const PAGE: usize = 256;

/// Where a queue keeps its pages.
pub(super) trait Pages {
    /// Gives the new page's number.
    fn put(&mut self, bytes: &[u8]) -> u64;

    /// Removes a page, and gives it.
    fn take(&mut self, number: u64) -> Result<impl AsRef<[u8]>>;
}

#[derive(Default)]
pub(super) struct PagedQueue {
    entries: BinaryHeap<Reverse<(i64, KeyId)>>,
    /// The first time and the number of each page.
    pages: BinaryHeap<Reverse<(i64, u64)>>,
}

impl PagedQueue {
    /// Adds an entry. If that makes more than `memory` bytes, the later half goes to pages.
    pub(super) fn push(&mut self, time: i64, key: KeyId, memory: usize, pages: &mut impl Pages) {
        self.entries.push(Reverse((time, key)));
        if self.entries.len() < (memory / size_of::<(i64, KeyId)>()).max(4 * PAGE) {
            return;
        }
        let mut entries = std::mem::take(&mut self.entries).into_vec();
        entries.sort_unstable_by_key(|Reverse(entry)| *entry);
        entries.dedup();
        let kept = entries.len() / 2;
        for page in entries[kept..].chunks(PAGE) {
            let Reverse((first, _)) = page[0];
            let mut bytes = Vec::new();
            for Reverse((time, key)) in page {
                bytes.put_i64(time.wrapping_sub(first));
                bytes.extend(key.0.map(u64::to_le_bytes).as_flattened());
            }
            self.pages.push(Reverse((first, pages.put(&bytes))));
        }
        entries.truncate(kept);
        self.entries = entries.into();
    }

    /// The earliest time.
    #[inline]
    pub(super) fn first(&self) -> Option<i64> {
        let of_entries = self.entries.peek().map(|Reverse((time, _))| *time);
        of_entries.into_iter().chain(self.pages.peek().map(|Reverse((time, _))| *time)).min()
    }

    /// Takes the key with the earliest time.
    pub(super) fn pop(&mut self, pages: &mut impl Pages) -> Result<Option<KeyId>> {
        if let Some(&Reverse((first, number))) = self.pages.peek()
            && self.entries.peek().is_none_or(|Reverse((time, _))| first < *time)
        {
            let page = pages.take(number)?;
            self.pages.pop();
            let mut reader = Reader::new(page.as_ref());
            while !reader.is_empty() {
                self.entries.push(Reverse((first.wrapping_add(reader.i64()), KeyId([reader.word(), reader.word()]))));
            }
        }
        let Some(entry) = self.entries.pop() else { return Ok(None) };
        while self.entries.peek() == Some(&entry) {
            self.entries.pop();
        }
        if self.entries.is_empty() {
            self.entries.shrink_to(PAGE);
        }
        Ok(Some(entry.0.1))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[derive(Default)]
    struct MemoryPages(Vec<Vec<u8>>);

    impl Pages for MemoryPages {
        fn put(&mut self, bytes: &[u8]) -> u64 {
            self.0.push(bytes.into());
            self.0.len() as u64 - 1
        }

        fn take(&mut self, number: u64) -> Result<impl AsRef<[u8]>> {
            Ok(std::mem::take(&mut self.0[number as usize]))
        }
    }

    #[test]
    fn keys_come_up_in_order_of_time_while_few_are_in_memory() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut queue, mut pages, mut model) = (PagedQueue::default(), MemoryPages::default(), BTreeMap::new());
        for step in 0..30_000 {
            if step < 20_000 {
                let time = if rng.bool() { step / 2 + rng.i64(0..9000) } else { 7000 };
                queue.push(time, KeyId([step as u64, 1]), 0, &mut pages);
                model.insert(KeyId([step as u64, 1]), time);
                assert!(queue.entries.len() <= 10 * PAGE);
            }
            while let Some(time) = queue.first().filter(|time| *time <= step - 5000) {
                assert_eq!(model.remove(&queue.pop(&mut pages).unwrap().unwrap()), Some(time));
            }
            assert!(step % 1000 > 0 || model.values().all(|time| *time > step - 5000));
        }
        assert!(model.is_empty() && pages.0.len() > 30 && pages.0.iter().all(Vec::is_empty));
    }
}
