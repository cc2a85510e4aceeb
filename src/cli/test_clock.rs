//! A clock that a test can move. Release builds do not have it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use systole_core::{Clock, Error, Result, SystemClock};

/// Names a file that holds a number of ms to add to the time.
const VARIABLE: &str = "SYSTOLE_TEST_CLOCK";

/// A century, in ms.
const MAX_SHIFT: i64 = 3_155_760_000_000;

/// The shifted clock, if the environment asks for one.
pub(super) fn from_environment() -> Result<Option<Arc<dyn Clock>>> {
    let Some(file) = std::env::var_os(VARIABLE).filter(|file| !file.is_empty()) else {
        return Ok(None);
    };
    let clock = ShiftedClock { file: file.into(), shift: AtomicI64::new(0) };
    let file = clock.file.display();
    clock.read().map_err(|cause| Error::settings(format!("{VARIABLE}: {file}: {cause}")))?;
    tracing::warn!("THE CLOCK IS FALSE: {VARIABLE} adds the ms in {file} to it. This is for tests only");
    Ok(Some(Arc::new(clock)))
}

/// The machine's clock plus the number in a file. The test that writes the file decides how fast
/// time passes, so a loaded machine cannot make a record late, and restarts see one clock.
struct ShiftedClock {
    file: PathBuf,
    /// The largest number so far, which also stands in while the file is being rewritten.
    shift: AtomicI64,
}

impl ShiftedClock {
    fn read(&self) -> Result<(), String> {
        let text = std::fs::read_to_string(&self.file).map_err(|cause| cause.to_string())?;
        self.shift.fetch_max(systole_config::integer(&text, 0..=MAX_SHIFT)?, Relaxed);
        Ok(())
    }
}

impl Clock for ShiftedClock {
    fn now(&self) -> i64 {
        let _ = self.read();
        SystemClock.now() + self.shift.load(Relaxed)
    }
}
