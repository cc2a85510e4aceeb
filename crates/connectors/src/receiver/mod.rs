//! What the sources that records are pushed to have in common: `ngsi://` and `cmcd://`.
//!
//! ```text
//! Server ─ a protocol's handler ─ Intake ─ group commit ─▶ Destination ─▶ 204
//! ```
//!
//! A request is acknowledged only once its [`Destination`] holds it durably. For a job that is the
//! journal, which a [`JournalSource`] reads at the job's own pace. For `collect` it is the target.
//! Bodies are not parsed before they are stored, so only a fault of the request itself is refused.

mod answers;
pub(super) mod body;
mod intake;
mod journal;
mod scheduling;
mod server;
mod source;
pub(super) mod token;

pub(super) use answers::{Answers, Refusal, Reply, reply};
pub(super) use intake::{Destination, Intake, NotStored};
pub(super) use journal::{Block, Entry, JournalOptions};
pub(super) use server::{Server, ServerOptions};
pub(super) use source::{Decoder, JournalSource, check};
