//! A thread that reads for many tasks. In each round it fetches once, and then polls every task.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use systole_core::Result;

use super::SharedConsumer;
use super::task::{TaskHandle, TaskInput};

/// The pause after a round that has fetched all there was. Records gather meanwhile, so that a round over hundreds of
/// tasks is not made for each record.
const PAUSE: Duration = Duration::from_millis(10);

/// A task's input. The handle comes last, so that it is dropped last.
pub(super) type PolledTask<'a> = (Box<dyn TaskInput + 'a>, Arc<TaskHandle>);

/// Polls the tasks that come through `added`, until that is closed. Their sources are those of `consumers`.
pub(super) fn run(
    consumers: &[Box<dyn SharedConsumer>],
    added: &Receiver<PolledTask<'_>>,
    mut after_round: impl FnMut() -> Result<()>,
) -> Result<()> {
    let mut tasks = Vec::new();
    let mut has_more = false;
    loop {
        match added.recv_timeout(if has_more { Duration::ZERO } else { PAUSE }) {
            Ok(task) => tasks.extend([task].into_iter().chain(added.try_iter())),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        }
        for (input, _handle) in tasks.extract_if(.., |(_, handle)| handle.context.check().is_err()) {
            input.close();
        }
        has_more = false;
        for consumer in consumers {
            has_more |= consumer.fetch()?;
        }
        for (input, handle) in &mut tasks {
            if let Err(failure) = input.poll() {
                handle.fail(failure);
            }
        }
        after_round()?;
    }
}
