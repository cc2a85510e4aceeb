//! Keeps the receiver prompt while the job's own threads fill every core.
//!
//! Linux lets a thread that wakes wait until a busy one has used up its slice, unless its own slice
//! is shorter. On two busy cores that made the median sync take 3.7 ms, and with these slices 0.2 ms.
//! A short slice needs no privilege, and gives no larger share of the processor.

use std::time::Duration;

pub(super) const SERVER_SLICE: Duration = Duration::from_micros(300);

/// Shorter still, since every request waits for this thread.
pub(super) const WRITER_SLICE: Duration = Duration::from_micros(100);

/// Asks for `slice` for the calling thread. Linux before 6.12 ignores it, and a refusal does no harm.
#[cfg(target_os = "linux")]
pub(super) fn ask_for(slice: Duration) {
    const THIS_THREAD: libc::c_long = 0;
    const NO_FLAGS: libc::c_long = 0;
    // SAFETY: the struct holds only integers, and the kernel is told its size and keeps no pointer to it.
    unsafe {
        let mut settings: libc::sched_attr = std::mem::zeroed();
        let read =
            libc::syscall(libc::SYS_sched_getattr, THIS_THREAD, &raw mut settings, size_of_val(&settings), NO_FLAGS);
        // The policy and the nice value stay as the operator has set them.
        if read == 0 && settings.sched_policy == libc::SCHED_OTHER as u32 {
            settings.sched_runtime = slice.as_nanos() as u64;
            libc::syscall(libc::SYS_sched_setattr, THIS_THREAD, &raw const settings, NO_FLAGS);
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn ask_for(_slice: Duration) {}
