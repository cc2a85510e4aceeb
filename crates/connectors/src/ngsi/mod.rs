//! FIWARE context brokers, in NGSIv2 and NGSI-LD.
//!
//! - The receiver is the source `ngsi://host:port`. It listens from the moment that it is made, so
//!   a job makes it before anything slow. Like a queue, it cannot go back behind a checkpoint.
//! - [`notification`] reads the receiver's records. It is pure.
//! - The replier is the sink `http(s)://…`. It takes each result as one JSON object.
//! - A [`Subscription`] tells the broker what to send to the receiver.

mod broker;
pub mod notification;
mod receiver;
pub mod record_type;
mod replier;
mod subscription;

pub use receiver::options::{RECEIVER, ReceiverOptions, RecordMode};
pub(super) use receiver::{check, listen};
pub(super) use replier::Replier;
pub use replier::options::{REPLIER, ReplyOptions};
pub use subscription::options::{SHARED, SUBSCRIPTION, Subscription};
