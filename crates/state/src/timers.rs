//! One key's timers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// About the bytes of a `BTreeMap`'s first node, which has room for eleven entries.
pub(crate) const TREE_NODE_BYTES: usize = 400;

/// About the bytes that a named timer takes besides its name.
const NAMED_TIMER_OVERHEAD: usize = 112;

/// A key has one default timer, and any number of named ones. To set a timer again moves it.
#[derive(Debug, Default)]
pub struct Timers {
    /// It takes no allocation, so a job that needs only one timer uses this.
    pub default: Option<i64>,
    /// It is never empty.
    named: Option<Box<NamedTimers>>,
}

#[derive(Debug, Default)]
struct NamedTimers {
    by_name: BTreeMap<Arc<str>, i64>,
    by_time: BTreeSet<(i64, Arc<str>)>,
    heap_size: usize,
}

/// A timer that has fired.
#[derive(Debug, PartialEq, Eq)]
pub struct Timer {
    pub time: i64,
    /// The default timer has none.
    pub name: Option<Arc<str>>,
}

impl Timers {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.default.is_none() && self.named.is_none()
    }

    #[inline]
    pub fn has_named(&self) -> bool {
        self.named.is_some()
    }

    /// About the bytes that it has allocated.
    #[inline]
    pub(crate) fn heap_size(&self) -> usize {
        self.named.as_ref().map_or(0, |named| 2 * TREE_NODE_BYTES + named.heap_size)
    }

    /// The time of the timer with this name.
    pub fn named(&self, name: &str) -> Option<i64> {
        self.named.as_ref()?.by_name.get(name).copied()
    }

    /// Sets the timer with this name or, without a time, cancels it.
    pub fn set_named(&mut self, name: &str, time: Option<i64>) {
        let named = self.named.get_or_insert_default();
        if let Some((name, time)) = named.by_name.remove_entry(name) {
            named.heap_size -= NAMED_TIMER_OVERHEAD + name.len();
            named.by_time.remove(&(time, name));
        }
        if let Some(time) = time {
            named.heap_size += NAMED_TIMER_OVERHEAD + name.len();
            let name = Arc::<str>::from(name);
            named.by_name.insert(name.clone(), time);
            named.by_time.insert((time, name));
        }
        self.named.take_if(|named| named.by_name.is_empty());
    }

    /// The named timers, in order of name.
    pub fn all_named(&self) -> impl Iterator<Item = (&str, i64)> {
        self.named.iter().flat_map(|named| &named.by_name).map(|(name, time)| (&**name, *time))
    }

    /// The time of the earliest timer.
    #[inline]
    pub fn next(&self) -> Option<i64> {
        let Some((named, _)) = self.first_named() else { return self.default };
        Some(self.default.map_or(*named, |default| default.min(*named)))
    }

    /// Takes the earliest timer, unless it is later than `until`. Of those with one time, the default timer comes
    /// first, and then the others in order of name.
    #[inline]
    pub fn pop(&mut self, until: i64) -> Option<Timer> {
        let time = self.next().filter(|time| *time <= until)?;
        if self.default.take_if(|default| *default == time).is_some() {
            return Some(Timer { time, name: None });
        }
        let name = self.first_named()?.1.clone();
        self.set_named(&name, None);
        Some(Timer { time, name: Some(name) })
    }

    #[inline]
    fn first_named(&self) -> Option<&(i64, Arc<str>)> {
        self.named.as_ref()?.by_time.first()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timers_fire_by_time_and_name_however_they_are_moved_and_cancelled() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut timers, mut model) = (Timers::default(), BTreeMap::new());
        for until in 0..2000 {
            let name = rng.choice([None, Some(""), Some("a"), Some("b"), Some("c")]).unwrap();
            let time = (rng.u8(..5) > 0).then(|| until + rng.i64(0..8));
            match name {
                Some(name) => timers.set_named(name, time),
                None => timers.default = time,
            }
            model.remove(&name);
            model.extend(time.map(|time| (name, time)));

            let due = model.extract_if(.., |_, time| *time <= until);
            let expected: Vec<_> = due.map(|(name, time)| Timer { time, name: name.map(Arc::from) }).collect();
            assert_eq!(Vec::from_iter(std::iter::from_fn(|| timers.pop(until))), expected);
            assert_eq!((timers.next(), timers.is_empty()), (model.values().min().copied(), model.is_empty()));
        }
    }
}
