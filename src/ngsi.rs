//! Notifications of a FIWARE context broker, in one shape for every dialect and format.
//!
//! Every time is in milliseconds since the epoch.
//!
//! ```
//! let body = br#"{"subscriptionId":"1","data":[{"id":"Room1","type":"Room","temperature":21.5}]}"#;
//! let notification = systole::ngsi::Notification::parse(body).unwrap();
//! assert_eq!(notification.entities[0].number("temperature"), Some(21.5));
//! ```

pub use systole_connectors::ngsi::notification::{Attribute, Dialect, Entity, Notification};
