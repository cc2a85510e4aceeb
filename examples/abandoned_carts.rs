//! Reports each shopping cart that is left alone for half an hour, by the time in the records.
//!
//! ```sh
//! echo '{"user": "u1", "at": "2025-03-14T19:00:00Z", "action": "add", "item": "tea"}' > shop.json
//! cargo run --example abandoned_carts -- -D sourceEndpoint=shop.json -D targetEndpoint=out
//! ```

use std::process::ExitCode;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use systole::job::{Job, Outcome, Step};

const HALF_AN_HOUR: i64 = 1_800_000;

#[derive(Deserialize)]
struct Event {
    user: String,
    #[serde(flatten)]
    action: Action,
}

#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "lowercase")]
enum Action {
    Add { item: String },
    Checkout,
}

#[derive(Serialize)]
struct Abandoned {
    user: String,
    items: Vec<String>,
    since: i64,
}

struct Carts;

impl Job for Carts {
    const NAME: &str = "abandoned_carts";
    /// Whoever comes back within a day finds the cart as it was.
    const TTL: Duration = Duration::from_secs(24 * 3600);
    const DEFAULTS: &[(&str, &str)] = &[("time.field", "at")];

    type Input = Event;
    type State = Vec<String>;
    type Output = Abandoned;

    fn key(&self, event: &Event) -> Option<String> {
        Some(event.user.clone())
    }

    fn on_record(&self, event: Event, cart: &mut Vec<String>, step: &mut Step<Self>) -> Outcome {
        match event.action {
            Action::Add { item } => {
                cart.push(item);
                step.set_timer(step.time() + HALF_AN_HOUR);
            }
            Action::Checkout => step.forget(),
        }
        Ok(())
    }

    fn on_timer(&self, cart: &mut Vec<String>, step: &mut Step<Self>) -> Outcome {
        step.emit(Abandoned { user: step.key().into(), items: cart.clone(), since: step.time() - HALF_AN_HOUR })
    }
}

fn main() -> ExitCode {
    systole::job::main(Carts)
}
