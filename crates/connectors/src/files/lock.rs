//! A lock between processes, made of empty files in the folder that it guards.
//!
//! A process adds a file of its own and then lists the folder. It has the lock if no other process has a file
//! there. That needs nothing but listings that show all finished writes, so it works on a disk, in S3 and in HDFS.
//!
//! The lock is a lease: its holder keeps adding a newer file. One whose process has ended on this machine is
//! taken over at once, and any other after [`LEASE`] without renewal. Ages are by the store's clock alone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{RecvTimeoutError, Sender};
use parking_lot::Mutex;
use systole_core::{Backoff, Context, Error, Result, thread};
use xxhash_rust::xxh3::xxh3_64;

use crate::store::{Object, Store};

/// A lock's files are named `_lock.<name>.<machine>-<process>-<nonce>.<renewal>`.
const PREFIX: &str = "_lock.";

const LEASE: Duration = Duration::from_secs(20);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(4);

const BACKOFF: Backoff = Backoff { first_delay: Duration::from_millis(20), longest_delay: Duration::from_secs(2) };

/// A lock that is held. Dropping it releases it.
pub struct Lock {
    lease: Arc<Lease>,
    /// The thread ends when the sender is dropped.
    renewer: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Lock {
    /// Waits until the lock is free, or the job is cancelled. `name` has no dot.
    pub fn acquire(context: &Context, store: &Arc<dyn Store>, name: &str) -> Result<Self> {
        let mut failures = 0u32;
        let mut has_logged = false;
        loop {
            context.check()?;
            if let Some(lock) = Self::try_acquire(store, name)? {
                return Ok(lock);
            }
            failures = failures.saturating_add(1);
            let delay = BACKOFF.delay(failures);
            if delay == BACKOFF.longest_delay && !has_logged {
                tracing::info!("waiting for another run that writes to {}", store.locate(""));
                has_logged = true;
            }
            // Two that ask at the same moment both give way, so they must not ask again together.
            let pause = delay.mul_f64(fastrand::f64());
            context.wait(async {
                tokio::time::sleep(pause).await;
                Ok(())
            })?;
        }
    }

    /// Takes the lock, unless another process holds it or is asking for it.
    pub(super) fn try_acquire(store: &Arc<dyn Store>, name: &str) -> Result<Option<Self>> {
        let prefix = format!("{PREFIX}{name}.");
        let machine = machine_id();
        let own = format!("{:x}-{}-{:x}", machine.unwrap_or_default(), std::process::id(), fastrand::u64(..));
        let renewal = Mutex::new(Renewal { number: 0, began: Instant::now() });
        let lease = Arc::new(Lease { store: store.clone(), stem: format!("{prefix}{own}"), renewal });
        store.touch(&lease.key(0))?;
        loop {
            let mut holders = BTreeMap::<String, Vec<Object>>::new();
            for file in store.list(&prefix)? {
                let holder = file.key[prefix.len()..].split('.').next().unwrap_or_default();
                holders.entry(holder.to_owned()).or_default().push(file);
            }
            let Some(now) = holders.remove(&own).map(|files| files[0].modified) else { return Ok(None) };
            if holders.is_empty() {
                return Self::keep_renewed(lease).map(Some);
            }
            let is_recent = |file: &Object| now - file.modified < LEASE.as_millis() as i64;
            if holders.iter().any(|(holder, files)| files.iter().any(is_recent) && !has_ended(holder, machine)) {
                return Ok(None);
            }
            // The next listing shows whether a holder has renewed its lease in the meantime.
            for file in holders.values().flatten() {
                store.delete(&file.key)?;
            }
        }
    }

    /// The names of the locks in `store` that begin with `start`. Their holders may be dead.
    pub(super) fn names(store: &dyn Store, start: &str) -> Result<BTreeSet<String>> {
        let files = store.list(&format!("{PREFIX}{start}"))?;
        Ok(files.iter().filter_map(|file| file.key[PREFIX.len()..].split('.').next()).map(str::to_owned).collect())
    }

    /// Fails if the lock has been taken over. After it, the lock is safe for half of a lease.
    pub fn check(&self) -> Result<()> {
        let is_fresh = self.lease.renewal.lock().began.elapsed() < LEASE / 2;
        if is_fresh { Ok(()) } else { self.lease.renew() }
    }

    fn keep_renewed(lease: Arc<Lease>) -> Result<Self> {
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let renewed = lease.clone();
        let renew = move || {
            while stopped.recv_timeout(RENEWAL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                // A failure that lasts is reported by `check`.
                let _ = renewed.renew();
            }
        };
        Ok(Self { lease, renewer: Some((stop, thread::spawn("lock", renew)?)) })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.renewer.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// One process's files. Number 0 stays for as long as the lease does, so a listing cannot miss it.
struct Lease {
    store: Arc<dyn Store>,
    stem: String,
    renewal: Mutex<Renewal>,
}

/// The last renewal that succeeded.
struct Renewal {
    number: u64,
    began: Instant,
}

impl Lease {
    fn key(&self, renewal: u64) -> String {
        format!("{}.{renewal}", self.stem)
    }

    fn renew(&self) -> Result<()> {
        let mut last = self.renewal.lock();
        let next = Renewal { number: last.number + 1, began: Instant::now() };
        let is_held = self.store.touch(&self.key(next.number)).and_then(|()| self.store.get(&self.key(0)));
        if !matches!(is_held, Ok(Some(_))) {
            self.store.delete(&self.key(next.number))?;
            is_held?;
            return Err(Error::failed(format!(
                "this run was held up for so long that another has taken over {}; run it again",
                self.store.locate("")
            )));
        }
        let previous = std::mem::replace(&mut *last, next).number;
        if previous > 0 { self.store.delete(&self.key(previous)) } else { Ok(()) }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let numbers = BTreeSet::from([0, self.renewal.get_mut().number]);
        if let Err(failure) = numbers.into_iter().try_for_each(|number| self.store.delete(&self.key(number))) {
            tracing::debug!("a lock is left to expire: {failure}");
        }
    }
}

/// An id that is equal for processes in the same PID namespace of the same running machine.
fn machine_id() -> Option<u64> {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").ok()?;
    let namespace = std::fs::read_link("/proc/self/ns/pid").ok()?;
    Some(xxh3_64(format!("{boot}{host}{}", namespace.display()).as_bytes()))
}

/// Whether `holder` was a process on this machine, and is gone.
fn has_ended(holder: &str, this_machine: Option<u64>) -> bool {
    let mut parts = holder.split('-');
    let machine = parts.next().and_then(|hex| u64::from_str_radix(hex, 16).ok());
    let Some(process) = parts.next().and_then(|digits| digits.parse::<i32>().ok()) else { return false };
    if machine.is_none() || machine != this_machine {
        return false;
    }
    // SAFETY: signal 0 is not sent; the call only looks the process up.
    let is_found = unsafe { libc::kill(process, 0) } == 0;
    !is_found && std::io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::SeqCst;
    use std::time::SystemTime;

    use super::*;
    use crate::testing::{Place, on_disk_and_in_s3};

    on_disk_and_in_s3!(one_holds_the_lock_at_a_time, a_holder_that_was_taken_over_finds_out);

    fn one_holds_the_lock_at_a_time(place: &Place) {
        let holders = AtomicUsize::new(0);
        let context: &Context = &place.context;
        std::thread::scope(|threads| {
            for store in [(); 4].map(|()| place.store()) {
                let holders = &holders;
                threads.spawn(move || {
                    let _lock = Lock::acquire(context, &store, "a").unwrap();
                    assert_eq!(holders.fetch_add(1, SeqCst), 0);
                    assert!(Lock::try_acquire(&store, "a").unwrap().is_none());
                    holders.fetch_sub(1, SeqCst);
                });
            }
        });
        assert_eq!(place.store().list("_").unwrap(), []);
    }

    fn a_holder_that_was_taken_over_finds_out(place: &Place) {
        let store = place.store();
        let lock = Lock::try_acquire(&store, "a").unwrap().unwrap();
        lock.lease.renew().unwrap();
        lock.lease.renew().unwrap();
        store.delete(&lock.lease.key(0)).unwrap();
        assert!(lock.lease.renew().unwrap_err().to_string().contains("taken over"));
        drop(lock);
        assert_eq!(store.list("_").unwrap(), []);
    }

    #[test]
    fn the_lock_of_another_machine_lasts_for_one_lease() {
        let place = Place::local();
        let store = place.store();
        let theirs = "_lock.a.1-2-3.0";
        store.touch(theirs).unwrap();
        assert!(Lock::try_acquire(&store, "a").unwrap().is_none());
        let file = std::fs::File::open(store.locate(theirs)).unwrap();
        file.set_modified(SystemTime::now() - LEASE - Duration::from_secs(1)).unwrap();
        assert!(Lock::try_acquire(&store, "a").unwrap().is_some());
        assert_eq!(store.get(theirs).unwrap(), None);
    }
}
