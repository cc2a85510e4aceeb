//! FIWARE, against the stand-in broker.

#[cfg(feature = "sql")]
mod crash;
#[cfg(feature = "sql")]
mod job;
mod subscribe;

use serde_json::{Value, json};

use crate::support::broker::Broker;
use crate::support::{Outcome, Sandbox};

fn defines(settings: &[&str]) -> Vec<String> {
    settings.iter().map(|setting| format!("-D{setting}")).collect()
}

/// Subscribes the receiver at `port` to the rooms of the tenant `city`. `api` ends the broker's URL.
fn subscribe(broker: &Broker, api: &str, port: u16, settings: &[&str]) -> Outcome {
    let places =
        [format!("subscription.broker={}{api}", broker.stub.url()), format!("sourceEndpoint=ngsi://127.0.0.1:{port}")];
    let usual = [&*places[0], &places[1], "subscription.type=Room", "subscription.service=city"];
    Sandbox::new().run(&[vec!["ngsi".into(), "subscribe".into()], defines(&usual), defines(settings)].concat())
}

fn room(id: &str, temperature: f64) -> Value {
    json!({"id": id, "type": "Room", "temperature": {"type": "Property", "value": temperature}})
}
