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
mod destination;
mod intake;
mod journal;
mod options;
mod scheduling;
mod server;
mod source;
pub(super) mod token;

pub(super) use answers::{HttpRefusal, Reply, Responder, reply};
pub(super) use destination::Destination;
pub(super) use intake::{Intake, NotStored};
pub(super) use journal::{JournalBlock, JournalEntry, JournalOptions};
pub(super) use options::ServerOptions;
pub(super) use server::ReceiverServer;
pub(super) use source::{EntryDecoder, JournalSource, check};
