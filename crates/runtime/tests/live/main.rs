//! Live runs of a small job: the sum of each key's numbers, until the key falls silent.

mod bootstrap;
mod decoding;
mod flow;
mod graph;
mod group;
mod large_state;
mod recovery;
mod simulation;

use serde_json::{Value, json};
use systole_core::binary::{Put, Reader};
use systole_core::{Rejection, Result};
use systole_runtime::{Decoded, Format, Hint, Input, LiveOperator, Operator, Parts, Record, Scope};
use systole_state::{BlockId, Saved, State};
use systole_testkit::live::{Fault, Run, Target, World};

/// The clock at the start of a test.
const T0: i64 = 1_800_000_000_000;

/// A key closes this long after its last record.
const SILENCE: i64 = 1000;
const LAG: i64 = 100;

/// The targets: running sums in a service; final sums in files, and in a service that refuses those
/// that end in 7; and dead letters.
const SUMS: usize = 0;
const REPORTS: usize = 1;
const PICKY: usize = 2;
const DEAD: usize = 3;

/// A record is a key, a space and a number. One whose number is 0 is filtered out.
#[derive(Clone)]
struct Pairs;

fn number(own: &[u8]) -> Option<u64> {
    std::str::from_utf8(own).ok()?.strip_prefix(' ')?.parse().ok()
}

fn key_of(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == b' ').next().unwrap()
}

impl Format for Pairs {
    fn decode(&mut self, text: &[u8], _changed: bool, parts: &mut Parts) -> Result<Decoded, Rejection> {
        parts.shared.extend(key_of(text));
        let decoded = self.decode_like(text, &parts.shared, &mut parts.own);
        decoded.ok_or(Rejection { reason: "no_number", detail: String::new() })
    }

    fn key(record: Record<'_>) -> &[u8] {
        record.shared
    }

    fn restore(record: Record<'_>, text: &mut Vec<u8>) {
        text.extend([record.shared, record.own].concat());
    }

    /// Often wrong.
    fn hint(&self, text: &[u8]) -> Option<Hint> {
        Some(Hint { value: key_of(text).iter().map(|&byte| u64::from(byte)).sum(), end: text.len() })
    }

    fn decode_like(&mut self, text: &[u8], shared: &[u8], own: &mut Vec<u8>) -> Option<Decoded> {
        own.extend(text.strip_prefix(shared)?);
        Some(Decoded { length: text.len(), time: (number(own)? > 0).then_some(0) })
    }
}

struct Sums;

/// Odd numbers are in blocks, of which there are at most two.
#[derive(Default)]
struct Sum {
    sum: u64,
    blocks: Vec<BlockId>,
}

fn read(block: BlockId, scope: &mut Scope<'_>) -> u64 {
    Reader::new(&scope.blocks().unwrap().read(block).unwrap()).word()
}

fn write(sum: &Sum, sink: usize, scope: &mut Scope<'_>) {
    let key = std::str::from_utf8(scope.key()).unwrap();
    let sum = sum.sum + sum.blocks.iter().map(|block| read(*block, scope)).sum::<u64>();
    let text = format!(r#"{{"key":"{key}","sum":{sum}}}"#);
    scope.emit(sink, key, "", 0, |line| line.extend(text.as_bytes()));
}

impl Operator for Sums {
    type Format = Pairs;
    type State = Sum;

    fn on_record(&mut self, state: &mut Sum, input: Input<'_>, scope: &mut Scope<'_>) {
        match (number(input.record.own).unwrap(), scope.blocks()) {
            (number, Some(blocks)) if number % 2 == 1 => state.blocks.push(blocks.append(&number.to_le_bytes())),
            (number, _) => state.sum += number,
        }
        if state.blocks.len() > 2 {
            let oldest = state.blocks.remove(0);
            state.sum += read(oldest, scope);
            scope.blocks().unwrap().remove(oldest);
        }
        scope.set_timer(scope.timer().unwrap_or(0).max(scope.clock() + SILENCE));
    }

    fn on_timer(&mut self, state: &mut Sum, scope: &mut Scope<'_>) {
        [SUMS, REPORTS, PICKY].into_iter().for_each(|sink| write(state, sink, scope));
    }
}

impl LiveOperator for Sums {
    fn on_flush(&mut self, state: &mut Sum, scope: &mut Scope<'_>) {
        write(state, SUMS, scope);
    }
}

impl State for Sum {
    fn save(&mut self, _whole: bool, out: &mut Vec<u8>) -> Result<Saved> {
        out.put_u64(self.sum);
        out.put_list(&self.blocks, |out, block| out.put_u64((*block).into()));
        Ok(Saved::Whole)
    }

    fn load(&mut self, saved: &[u8]) -> Result<()> {
        let mut reader = Reader::new(saved);
        *self = Self { sum: reader.u64(), blocks: reader.list(|reader| reader.u64() as BlockId) };
        Ok(())
    }
}

fn world(partitions: usize) -> World {
    let targets = vec![Target::service(), Target::files(), Target::picky(|text| text.ends_with("7}")), Target::files()];
    World::new(partitions, targets, LAG, T0)
}

fn start(world: &World) -> Run {
    start_with(world, |_| Fault::None)
}

fn start_with(world: &World, fault: impl Fn(&str) -> Fault + Send + Sync + 'static) -> Run {
    world.start(Pairs, || Sums, fault)
}

fn sums<const N: usize>(sums: [(&str, u64); N]) -> Vec<Value> {
    sums.map(|(key, sum)| json!({"key": key, "sum": sum})).into()
}

fn reports(world: &World) -> Vec<Value> {
    world.targets[REPORTS].records()
}

/// A switch that a fault reads.
#[derive(Clone, Default)]
struct Switch(std::sync::Arc<std::sync::atomic::AtomicBool>);

impl Switch {
    fn set(&self, on: bool) {
        self.0.store(on, std::sync::atomic::Ordering::SeqCst);
    }

    fn is_on(&self) -> bool {
        self.0.load(std::sync::atomic::Ordering::SeqCst)
    }

    /// A fault at the steps that begin with `step`, while the switch is on.
    fn causes(&self, step: &'static str, fault: Fault) -> impl Fn(&str) -> Fault + use<> {
        let switch = self.clone();
        move |name| if switch.is_on() && name.starts_with(step) { fault } else { Fault::None }
    }

    /// Turns the switch on at the first step that begins with `step`, and blocks until it is turned off.
    fn holds(&self, step: &'static str) -> impl Fn(&str) -> Fault + use<> {
        let (switch, first) = (self.clone(), std::sync::Once::new());
        move |name| {
            if name.starts_with(step) {
                first.call_once(|| switch.set(true));
                systole_testkit::live::wait_until(|| !switch.is_on());
            }
            Fault::None
        }
    }
}
