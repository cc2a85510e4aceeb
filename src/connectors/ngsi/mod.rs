//! FIWARE context brokers, in NGSIv2 and NGSI-LD.
//!
//! - The receiver is the source `ngsi://host:port`. It listens from the moment that it is made, so
//!   a job makes it before anything slow. Like a queue, it cannot go back behind a checkpoint.
//! - [`notification`] reads the receiver's records. It is pure.
//! - The replier is the sink `http(s)://…`. It takes each result as one JSON object.
//! - A [`Subscription`] tells the broker what to send to the receiver.

mod broker;
pub(crate) mod notification;
mod receiver;
mod replier;
mod subscription;

pub(crate) use receiver::options::{Mode, RECEIVER, ReceiverOptions};
pub(crate) use receiver::{check, listen};
pub(super) use replier::Replier;
pub(crate) use replier::options::{REPLIER, ReplyOptions};
pub(crate) use subscription::options::{SHARED, SUBSCRIPTION, Subscription};
