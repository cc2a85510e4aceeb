//! NGSI in and out: sets an entity's attribute `frost` once it has been freezing for ten minutes,
//! and clears it at the thaw.
//!
//! ```sh
//! cargo run --example frost_alarm -- -D 'targetEndpoint=http://localhost:1026/v2/entities/{id}/attrs'
//! ```
//!
//! Have the broker notify port 8061 of `temperature` alone, or each reply would come back as input.
//! It serves one tenant: add `-D reply.service=NAME` unless that is the default one.

use std::process::ExitCode;
use std::time::Duration;

use serde_json::{Value, json};
use systole::job::{Job, Outcome, Step};
use systole::ngsi::Entity;

const TEN_MINUTES: i64 = 600_000;

struct FrostAlarm;

impl Job for FrostAlarm {
    const NAME: &str = "frost_alarm";
    const TTL: Duration = Duration::from_secs(30 * 24 * 3600);
    const DEFAULTS: &[(&str, &str)] = &[("sourceEndpoint", "ngsi://127.0.0.1:8061")];

    type Input = Entity;
    /// Whether the alarm is on.
    type State = bool;
    type Output = Value;

    fn key(&self, entity: &Entity) -> Option<String> {
        entity.attribute("temperature").map(|_| entity.id.clone())
    }

    fn on_record(&self, entity: Entity, is_on: &mut bool, step: &mut Step<Self>) -> Outcome {
        if entity.number("temperature").ok_or("the temperature is no number")? > 0.0 {
            step.forget();
            return if *is_on { reply(step, false) } else { Ok(()) };
        }
        if !*is_on && step.timer().is_none() {
            step.set_timer(step.time() + TEN_MINUTES);
        }
        Ok(())
    }

    fn on_timer(&self, is_on: &mut bool, step: &mut Step<Self>) -> Outcome {
        *is_on = true;
        reply(step, true)
    }
}

/// `id` goes into the URL, and the rest is the body.
fn reply(step: &mut Step<FrostAlarm>, frost: bool) -> Outcome {
    step.emit(json!({"id": step.key(), "frost": {"type": "Boolean", "value": frost}}))
}

fn main() -> ExitCode {
    systole::job::main(FrostAlarm)
}
