//! The open connections of one listener, and which of them to close when room or memory runs out.
//!
//! A connection makes progress when a request's headers are whole, and when its answer is ready.
//! Bytes that trickle in are no progress. So one measure covers a stalled handshake, stalled
//! headers, a stalled body, an answer that is not read, and a connection that is only idle.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use systole_core::{Counter, Gauge};
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::timeout;

/// How long a new connection has for its TLS handshake and the headers of its first request.
const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// Longer than load balancers keep an idle connection, and than the 118 s of libcurl, and so of Orion.
const IDLE_TIMEOUT: Duration = Duration::from_secs(130);

/// A connection is not evicted this soon after progress, since its next bytes may not have been read yet.
const GRACE: Duration = Duration::from_millis(100);

/// How long a new connection waits for room before eviction is tried again.
const ROOM_RETRY: Duration = Duration::from_millis(20);

/// An eviction looks at every connection, so it frees this part of the limit at once.
const EVICTED_PART: usize = 32;

/// The files that this process may have open.
pub fn file_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: the call is given a whole `rlimit` that outlives it. If it fails, no limit is assumed.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX)
}

pub struct Connections {
    max_connections: usize,
    max_body_memory: usize,
    epoch: Instant,
    next_id: AtomicU64,
    /// Those that have not been told to close, by their ids.
    live: Mutex<HashMap<u64, Arc<ConnectionState>>>,
    /// Also counts those that have been told to close, until their sockets are gone.
    open: Gauge,
    closed: Notify,
    body_memory: AtomicUsize,
    evicted: Counter,
}

struct ConnectionState {
    id: u64,
    peer: IpAddr,
    /// In µs since the epoch of [`Connections`].
    last_progress: AtomicU64,
    has_had_request: AtomicBool,
    is_busy: AtomicBool,
    body_memory: AtomicUsize,
    task: OnceLock<AbortHandle>,
}

impl Connections {
    /// It keeps `open` up to date, and counts in `evicted`.
    pub fn new(max_connections: usize, max_body_memory: usize, open: Gauge, evicted: Counter) -> Arc<Self> {
        Arc::new(Self {
            max_connections: max_connections.max(1),
            max_body_memory,
            epoch: Instant::now(),
            next_id: AtomicU64::new(0),
            live: Mutex::default(),
            open,
            closed: Notify::new(),
            body_memory: AtomicUsize::new(0),
            evicted,
        })
    }

    /// Makes room for a connection. That waits only while all the others are busy or have just made progress.
    pub(super) async fn admit(self: &Arc<Self>, peer: IpAddr) -> Connection {
        while self.open.get() as usize >= self.max_connections {
            if self.live.lock().len() >= self.max_connections {
                self.evict_slowest();
            }
            let _ = timeout(ROOM_RETRY, self.closed.notified()).await;
        }
        let state = Arc::new(ConnectionState {
            id: self.next_id.fetch_add(1, Relaxed),
            peer,
            last_progress: AtomicU64::new(self.now()),
            has_had_request: AtomicBool::new(false),
            is_busy: AtomicBool::new(false),
            body_memory: AtomicUsize::new(0),
            task: OnceLock::new(),
        });
        self.open.add(1);
        self.live.lock().insert(state.id, state.clone());
        Connection { all: self.clone(), state }
    }

    /// Closes the connections that have waited longest for their clients. A wait is weighed by the
    /// number of connections from its address, so a client that opens many pushes out its own.
    pub(super) fn evict_slowest(&self) {
        let mut waiting = self.waiting();
        let mut per_peer = HashMap::<IpAddr, u128>::new();
        for (state, _) in &waiting {
            *per_peer.entry(state.peer).or_default() += 1;
        }
        waiting.retain(|(_, waited)| *waited >= GRACE);
        waiting.sort_by_cached_key(|(state, waited)| Reverse(waited.as_micros() * per_peer[&state.peer]));
        for (state, _) in waiting.iter().take(self.max_connections.div_ceil(EVICTED_PART)) {
            self.close(state);
            self.evicted.add(1);
        }
    }

    /// Closes the uploads that have held the most memory for the longest, until there is some to spare.
    fn evict_largest_uploads(&self) {
        let mut uploads = self.waiting();
        uploads.retain(|(state, _)| state.body_memory.load(Relaxed) > 0);
        uploads.sort_by_cached_key(|(state, waited)| {
            Reverse(waited.as_micros() * state.body_memory.load(Relaxed) as u128)
        });
        let target = self.max_body_memory - self.max_body_memory / EVICTED_PART;
        for (state, _) in uploads.iter().take_while(|_| self.body_memory.load(Relaxed) > target) {
            self.close(state);
            self.evicted.add(1);
        }
    }

    /// Closes the connections that will have timed out once `span` has passed.
    pub(super) fn close_timed_out_after(&self, span: Duration) {
        for (state, waited) in self.waiting() {
            let limit = if state.has_had_request.load(Relaxed) { IDLE_TIMEOUT } else { FIRST_REQUEST_TIMEOUT };
            if waited + span >= limit {
                self.close(&state);
            }
        }
    }

    /// The connections that wait for their clients, each with the time since its last progress.
    fn waiting(&self) -> Vec<(Arc<ConnectionState>, Duration)> {
        let now = self.now();
        let waited =
            |state: &ConnectionState| Duration::from_micros(now.saturating_sub(state.last_progress.load(Relaxed)));
        let live = self.live.lock();
        live.values().filter(|state| !state.is_busy.load(Relaxed)).map(|state| (state.clone(), waited(state))).collect()
    }

    fn close(&self, state: &ConnectionState) {
        self.live.lock().remove(&state.id);
        self.release_memory(state);
        if let Some(task) = state.task.get() {
            task.abort();
        }
    }

    fn release_memory(&self, state: &ConnectionState) {
        self.body_memory.fetch_sub(state.body_memory.swap(0, Relaxed), Relaxed);
    }

    fn now(&self) -> u64 {
        self.epoch.elapsed().as_micros() as u64
    }
}

/// One connection's place among [`Connections`], which it gives up when it is dropped.
pub struct Connection {
    all: Arc<Connections>,
    state: Arc<ConnectionState>,
}

impl Connection {
    /// The address at the other end.
    pub(crate) fn peer(&self) -> IpAddr {
        self.state.peer
    }

    /// Awaits work of the server's own, during which the client does not count as slow.
    /// The connection is not closed meanwhile.
    pub async fn busy<T>(&self, work: impl Future<Output = T>) -> T {
        self.state.is_busy.store(true, Relaxed);
        let outcome = work.await;
        self.state.is_busy.store(false, Relaxed);
        outcome
    }

    /// Accounts for the memory of a request's body, until the reservation is dropped.
    pub fn reserve(&self) -> Reservation<'_> {
        Reservation(self)
    }

    pub(super) fn note_progress(&self) {
        self.state.has_had_request.store(true, Relaxed);
        self.state.last_progress.store(self.all.now(), Relaxed);
    }

    /// Runs `serve` as the task that closing this connection aborts.
    pub(super) fn spawn<F: Future<Output = ()> + Send + 'static>(self, serve: impl FnOnce(Self) -> F) {
        let state = self.state.clone();
        let _ = state.task.set(tokio::spawn(serve(self)).abort_handle());
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.all.live.lock().remove(&self.state.id);
        self.all.open.add(-1);
        self.all.closed.notify_one();
    }
}

/// The memory that one request's body takes.
pub struct Reservation<'a>(&'a Connection);

impl Reservation<'_> {
    /// If all bodies together then take too much, uploads are evicted. This one may be among them.
    pub fn grow(&self, bytes: usize) {
        let Connection { all, state } = self.0;
        state.body_memory.fetch_add(bytes, Relaxed);
        if all.body_memory.fetch_add(bytes, Relaxed) + bytes > all.max_body_memory {
            all.evict_largest_uploads();
        }
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.0.all.release_memory(&self.0.state);
    }
}
