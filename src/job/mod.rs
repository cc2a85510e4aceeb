//! A keyed job of your own, as a whole program.
//!
//! Implement [`Job`] and call [`main`]. The program then reads from any source and writes to any
//! sink that its properties name, with checkpoints, dead letters, health and metrics. Times are in
//! milliseconds since 1970. `docs/how-to/library.md` is the guide.
//!
//! To join several sources, or to feed one job with the results of another, build a [`Stream`].
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use systole::job::{Job, Outcome, Step};
//!
//! #[derive(serde::Deserialize)]
//! struct Click {
//!     user: String,
//! }
//!
//! struct Clicks;
//!
//! impl Job for Clicks {
//!     const NAME: &str = "clicks";
//!     const TTL: Duration = Duration::from_secs(3600);
//!     type Input = Click;
//!     type State = u64;
//!     type Output = serde_json::Value;
//!
//!     fn key(&self, click: &Click) -> Option<String> {
//!         Some(click.user.clone())
//!     }
//!
//!     fn on_record(&self, click: Click, count: &mut u64, step: &mut Step<Self>) -> Outcome {
//!         *count += 1;
//!         step.emit(serde_json::json!({"user": click.user, "clicks": count}))
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     systole::job::main(Clicks)
//! }
//! ```

mod decoder;
mod definition;
mod input;
mod operator;
mod panics;
mod quoted;
mod rollback;
mod state;
mod stream;
#[cfg(test)]
mod stream_tests;
mod test_runner;
#[cfg(test)]
mod tests;
mod validate;

pub use definition::{Job, Outcome, Step};
pub use input::Input;
pub use stream::{Stream, main};
pub use test_runner::test;
