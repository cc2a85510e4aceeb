//! Keeps a long file that is being written out of the page cache.
//!
//! Gigabytes of results would push other files out of it, and count against a container's memory. Reusing a few pages
//! is also cheaper than taking new ones, which was a fifth of a backfill's time on a virtual machine. The writer never
//! waits: if the disk cannot keep up, the rest stays in the cache as usual.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use crossbeam_channel::Sender;

/// How much goes to the disk at once. Shorter files are left alone.
pub(super) const STEP: u64 = 8 << 20;

#[derive(Default)]
pub(super) struct WriteBehind {
    /// The bytes that the thread has been told of.
    announced: u64,
    /// Takes the start of each step. The thread gives up its backlog when this is dropped.
    steps: Option<Arc<Sender<u64>>>,
}

impl WriteBehind {
    /// Notes that the file at `path` has grown to `size`.
    pub(super) fn follow(&mut self, path: &Path, size: u64) {
        while size - self.announced >= STEP {
            // Without a thread, the file merely stays in the cache.
            let _ = self.steps.get_or_insert_with(|| start(path)).send(self.announced);
            self.announced += STEP;
        }
    }

    /// The same for a file that is on the disk already, so that no thread is needed to wait for it.
    pub(super) fn follow_synced(&mut self, file: &File, size: u64) {
        while size - self.announced >= STEP {
            release(file, self.announced);
            self.announced += STEP;
        }
    }
}

fn start(path: &Path) -> Arc<Sender<u64>> {
    let (sender, steps) = crossbeam_channel::unbounded();
    let sender = Arc::new(sender);
    let writer = Arc::downgrade(&sender);
    // The file is opened anew. A failed write is reported once to each open file, and the writer must see it too.
    if let Ok(file) = File::open(path) {
        let work = move || {
            for at in steps {
                if writer.strong_count() == 0 {
                    break;
                }
                release(&file, at);
            }
        };
        let _ = std::thread::Builder::new().name("write-behind".into()).spawn(work);
    }
    sender
}

/// Waits until a step is on the disk, and drops it from the cache.
#[cfg(target_os = "linux")]
fn release(file: &File, start: u64) {
    use std::os::fd::AsRawFd;
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: neither call takes a pointer or changes the file's content, and the descriptor is open.
    unsafe {
        if libc::sync_file_range(file.as_raw_fd(), start as _, STEP as _, flags) == 0 {
            libc::posix_fadvise(file.as_raw_fd(), start as _, STEP as _, libc::POSIX_FADV_DONTNEED);
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn release(_: &File, _: u64) {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_whole_step_is_announced_once() {
        let (sender, steps) = crossbeam_channel::unbounded();
        let mut behind = WriteBehind { announced: 0, steps: Some(sender.into()) };
        let announced = [STEP - 1, STEP, STEP + 1, 3 * STEP + 5].map(|size| {
            behind.follow(Path::new("unused"), size);
            steps.try_iter().collect::<Vec<_>>()
        });
        assert_eq!(announced, [vec![], vec![0], vec![], vec![STEP, 2 * STEP]]);
    }
}
