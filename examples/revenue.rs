//! Joins orders with their payments, and sums each shop's revenue by the hour. A refund takes its sale back.
//! Run it with `-D orders.sourceEndpoint=… -D payments.sourceEndpoint=… -D targetEndpoint=out`.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use systole::job::{Job, Outcome, Step, Stream};

const HOUR: i64 = 3_600_000;

#[derive(Clone, Serialize, Deserialize)]
struct Order {
    order: String,
    shop: String,
    cents: i64,
}

#[derive(Deserialize)]
struct Payment {
    order: String,
    paid: bool,
}

#[derive(Deserialize)]
enum Event {
    Order(Order),
    Payment(Payment),
}

/// The first stage. An order is a sale for as long as it is paid, whichever of the two is known first.
struct Sales;

impl Job for Sales {
    const NAME: &str = "sales";
    const TTL: Duration = Duration::from_secs(30 * 24 * 3600);
    type Input = Event;
    type State = (Option<Order>, bool);
    type Output = Order;

    fn key(&self, event: &Event) -> Option<String> {
        let (Event::Order(Order { order, .. }) | Event::Payment(Payment { order, .. })) = event;
        Some(order.clone())
    }

    fn on_record(&self, event: Event, (order, paid): &mut Self::State, step: &mut Step<Self>) -> Outcome {
        if let (Some(sale), true) = (&order, *paid) {
            step.retract(sale.clone())?;
        }
        match event {
            Event::Order(new) => *order = Some(new),
            Event::Payment(payment) => *paid = payment.paid,
        }
        if let (Some(sale), true) = (&order, *paid) {
            step.emit(sale.clone())?;
        }
        Ok(())
    }
}

/// The second stage. It writes a shop's sales, less its refunds, at the end of each hour that had any.
struct Revenue;

impl Job for Revenue {
    const NAME: &str = "revenue";
    const TTL: Duration = Duration::from_secs(3600);
    const DEFAULTS: &[(&str, &str)] = &[("time.field", "at")];
    type Input = Order;
    type State = i64;
    type Output = serde_json::Value;

    fn key(&self, sale: &Order) -> Option<String> {
        Some(sale.shop.clone())
    }

    fn on_record(&self, sale: Order, cents: &mut i64, step: &mut Step<Self>) -> Outcome {
        *cents += sale.cents;
        step.set_timer((step.time() / HOUR + 1) * HOUR);
        Ok(())
    }

    fn on_retraction(&self, sale: Order, cents: &mut i64, step: &mut Step<Self>) -> Outcome {
        self.on_record(Order { cents: -sale.cents, ..sale }, cents, step)
    }

    fn on_timer(&self, cents: &mut i64, step: &mut Step<Self>) -> Outcome {
        step.forget();
        step.emit(serde_json::json!({"shop": step.key(), "hour": step.time() - HOUR, "cents": cents}))
    }
}

fn main() -> std::process::ExitCode {
    let orders = Stream::source("orders").map(Event::Order);
    let payments = Stream::source("payments").map(Event::Payment);
    orders.union(payments).process(Sales).run(Revenue)
}
