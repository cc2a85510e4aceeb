mod query;
mod windows;

use serde_json::{Value, json};
use systole_config::{Layers, Properties};
use systole_core::Result;
use systole_state::State;
use systole_testkit::live::{Fault, Run, Target, World};

use super::settings::{SqlSettings, TABLE};

/// The wall clock, which is far ahead of the times in the records.
const NOW: i64 = 100_000_000;

fn read(defines: &[&str]) -> Result<SqlSettings> {
    let usual = [
        "sourceEndpoint=kafka://localhost:1/in",
        "targetEndpoint=dummy://",
        "schema=k VARCHAR, t BIGINT, v BIGINT",
        "window=tumbling:1s",
        "query=SELECT k FROM events",
    ];
    let mut layers = Layers::default();
    for (key, value) in usual.iter().chain(defines).map(|define| define.split_once('=').unwrap()) {
        layers.set(key, value, "-D");
    }
    SqlSettings::read(&Properties::new(&layers, &|_| None), 2)
}

fn world(partitions: usize) -> World {
    World::new(partitions, vec![Target::files(), Target::files()], 0, NOW)
}

fn start(world: &World, settings: &SqlSettings) -> Run {
    world.start_graph(super::run::graph(&world.context(), settings), |_| Fault::None)
}

/// The results and the dead letters that a stream of these records gives.
fn outcome(defines: &[&str], records: impl IntoIterator<Item = impl ToString>) -> (Vec<Value>, Vec<Value>) {
    let settings = read(defines).unwrap();
    let world = world(1);
    records.into_iter().for_each(|record| world.send(0, record.to_string()));
    start(&world, &settings).drain().unwrap();
    (world.targets[0].records(), world.targets[1].records())
}

fn sorted(mut records: Vec<Value>) -> Vec<Value> {
    records.sort_by_key(Value::to_string);
    records
}

fn reasons(letters: &[Value]) -> Vec<&str> {
    let mut reasons: Vec<_> = letters.iter().map(|letter| letter["reason"].as_str().unwrap()).collect();
    reasons.sort_unstable();
    reasons
}

#[test]
fn the_manual_has_every_property_with_its_default_and_every_column() {
    let own = include_str!("../../../../../docs/reference/sql.md");
    let manual = [own, include_str!("../../../../../docs/reference/settings.md")].concat();
    let properties = TABLE.sections.iter().flat_map(|section| section.properties);
    for property in properties.filter(|it| !["ngsi.", "reply."].iter().any(|start| it.name.starts_with(start))) {
        let mut rows = manual.lines().filter(|line| line.starts_with(&format!("| `{}`", property.name)));
        assert!(
            rows.any(|row| property.default.is_none_or(|it| row.contains(&format!("`{it}`")))),
            "{}",
            property.name
        );
    }
    for column in super::ngsi::columns() {
        let name = format!("`{}`", column.path);
        let has_row =
            |line: &str| line.split(" | ").next().unwrap().contains(&name) && line.contains(column.kind.name());
        assert!(own.lines().any(has_row), "{name}");
    }
}

#[test]
fn a_wrong_setting_is_named_with_what_is_allowed() {
    for (defines, words) in [
        (&["window=hopping:1s"][..], "`window` = `hopping:1s`: expected tumbling:SIZE"),
        (&["window=tumbling:10"], "as in 10s"),
        (&["window=tumbling:0s"], "above 0"),
        (&["window=sliding:1s/2s"], "rows would be lost"),
        (&["window=sliding:1d/1ms"], "10000 steps"),
        (&["window=session:1s"], "`window.key` is not set"),
        (&["window.key=k,x"], "`x` is no column; expected one of k, t, v"),
        (&["time.field=x"], "`x` is no column"),
        (&["schema="], "`schema` is not set"),
        (&["schema=k"], "the types are VARCHAR, BIGINT"),
        (&["schema=k TEXT, a.b INT, a_b INT"], "two columns named `a_b`"),
        (&["schema=k TEXT, window_end INT"], "two columns named `window_end`"),
        (&["schema=ngsi", "time.field=entity_id"], "the name of an attribute, or one of observed_at"),
        (&["sourceEndpoint=http://localhost:1/"], "ngsi://"),
        (&["targetEndpoint=kafka://localhost:1/in"], "would read it back"),
        (&["targetEndpoint=http://localhost:1/v2/entities/{id}/attrs"], "`{id}` names none of the columns k"),
        (&["targetEndpoint=kinesis://out", "query=SELECT k AS result_id FROM events"], "is added to each result"),
    ] {
        let error = read(defines).err().unwrap_or_else(|| panic!("{defines:?} is taken")).to_string();
        assert!(error.contains(words), "{defines:?}: {error}");
    }
}

#[test]
fn members_become_cells_of_their_declared_types_or_the_record_is_kept() {
    let schema = r#"schema=id TEXT, n: int, at TIMESTAMP, pos.x DOUBLE, "is on" BOOLEAN"#;
    let (results, letters) = outcome(
        &[schema, r#"query=SELECT id, n, at, pos_x, "is on" AS lit FROM events"#],
        [
            r#"{"id":"é\n","n":9007199254740993,"at":"1970-01-01T01:00:01+01:00","pos":{"x":1.5},"is on":true,"z":[]}"#,
            r#"{"id":{"a":1},"n":"7","at":1500,"pos":null,"is on":"false"}"#,
            r#"{"n":2.0}"#,
            r#"{"n":2.5}"#,
            r#"{"pos":{"x":"high"}}"#,
            r#"{"ID":"other case","N":"","at":"null","Pos":{"X":"NaN"},"is on":1}"#,
            r#"{"id":"exact","Id":"no","n":3,"N":4,"pos":{"x":1e999},"is on":"FALSE"}"#,
            r#"{"at":"yesterday"}"#,
            "[1]",
        ],
    );
    let expected = vec![
        json!({"id": "é\n", "n": 9_007_199_254_740_993_i64, "at": "1970-01-01T00:00:01Z", "pos_x": 1.5, "lit": true}),
        json!({"id": r#"{"a":1}"#, "n": 7, "at": "1970-01-01T00:00:01.500Z", "pos_x": null, "lit": false}),
        json!({"id": "other case", "n": null, "at": null, "pos_x": null, "lit": true}),
        json!({"id": "exact", "n": 3, "at": null, "pos_x": null, "lit": false}),
        json!({"id": null, "n": 2, "at": null, "pos_x": null, "lit": null}),
    ];
    assert_eq!(sorted(results), sorted(expected));
    assert_eq!(reasons(&letters), ["not_json", "wrong_type", "wrong_type", "wrong_type"]);
    assert!(letters.iter().any(|letter| letter["detail"] == "`n` is 2.5, which is no BIGINT"));
}

#[test]
fn a_notification_has_a_row_for_each_instance_and_one_for_an_entity_without_any() {
    let speed = json!([
        {"type": "Property", "value": 4.5, "observedAt": "1970-01-01T00:00:02Z", "unitCode": "KMH"},
        {"type": "Property", "value": "fast", "datasetId": "urn:gps", "by": {"type": "Property", "value": 1}},
    ]);
    let data = json!([{"id": "urn:car", "type": "Car", "speed": speed}, {"id": "urn:bare", "type": "Car"}]);
    let body = json!({"type": "Notification", "notifiedAt": "1970-01-01T00:00:03Z", "data": data});
    let headers = r#"{"ngsild-tenant":"city","fiware-servicepath":"/cars"}"#;
    let record = format!(r#"{{"ngsi":1,"arrivedAt":4000,"headers":{headers},"body":{body}}}"#);
    let (mut rows, letters) = outcome(&["schema=ngsi", "query=SELECT * FROM events"], [record]);
    rows.iter_mut().for_each(|row| row.as_object_mut().unwrap().retain(|_, cell| !cell.is_null()));
    let row = |mut own: Value| {
        let common = json!({
            "service": "city", "service_path": "/cars", "dialect": "ld", "entity_type": "Car", "deleted": false,
            "notified_at": "1970-01-01T00:00:03Z", "arrived_at": "1970-01-01T00:00:04Z",
            "event_time": "1970-01-02T03:46:40Z",
            "window_start": "1970-01-02T03:46:40Z", "window_end": "1970-01-02T03:46:41Z",
        });
        own.as_object_mut().unwrap().extend(common.as_object().unwrap().clone());
        own
    };
    let expected = [
        json!({"entity_id": "urn:bare"}),
        json!({"entity_id": "urn:car", "attr": "speed", "attr_type": "Property", "value": "4.5", "value_number": 4.5,
            "observed_at": "1970-01-01T00:00:02Z", "unit_code": "KMH"}),
        json!({"entity_id": "urn:car", "attr": "speed", "attr_type": "Property", "value": r#""fast""#,
            "value_text": "fast", "dataset_id": "urn:gps", "metadata": r#"{"by":1}"#}),
    ];
    assert_eq!((sorted(rows), letters), (sorted(expected.map(row).into()), Vec::new()));
}

#[test]
fn only_the_late_part_of_a_notification_is_kept_and_it_reads_back_as_its_rows() {
    let observed =
        |second| json!({"type": "Property", "value": second, "observedAt": format!("1970-01-01T00:00:{second}Z")});
    let car = |a, b| json!({"@context": "c", "id": "urn:car", "type": "Car", "a": observed(a), "b": observed(b)});
    let query = "query=SELECT attr, value_number AS n, observed_at = event_time AS own FROM events";
    let defines = ["schema=ngsi", "time.field=observed_at", "time.lag=0", query];
    let (results, letters) = outcome(&defines, [car(30, 10), car(20, 31)]);
    let rows =
        |rows: &[(&str, f64)]| Vec::from_iter(rows.iter().map(|(attr, n)| json!({"attr": attr, "n": n, "own": true})));
    assert_eq!((results, reasons(&letters)), (rows(&[("a", 30.0), ("b", 10.0), ("b", 31.0)]), vec!["late"]));
    assert_eq!(outcome(&defines, letters[0]["raw"].as_str()), (rows(&[("a", 20.0)]), Vec::new()));
}

#[test]
fn an_entity_without_a_usable_time_takes_no_other_with_it() {
    let car = |id, time: Value| json!({"id": id, "type": "Car", "a": {"value": 1, "observedAt": time}});
    let cars = [
        car("none", json!(null)),
        car("good", json!("1970-01-01T00:00:01Z")),
        car("far", json!("2999-01-01T00:00:00Z")),
    ];
    let notification = json!({"@context": "c", "data": cars});
    let defines = ["schema=ngsi", "query=SELECT entity_id FROM events", "time.field=observed_at"];
    let (results, letters) = outcome(&defines, [&notification]);
    assert_eq!((results, reasons(&letters)), (vec![json!({"entity_id": "good"})], vec!["future_time", "no_time"]));
    let again = outcome(&defines[..2], letters.iter().map(|letter| letter["raw"].as_str().unwrap())).0;
    assert_eq!(sorted(again), [json!({"entity_id": "far"}), json!({"entity_id": "none"})]);
    assert_eq!(outcome(&[defines[0], defines[1], "time.field=arrived_at"], [notification]).0.len(), 3);
}

#[test]
fn a_notification_that_would_grow_beyond_measure_is_kept() {
    let (long, many) = ("x".repeat(500_000), vec![json!({"id": "a", "type": "T", "value": 1}); 200]);
    let notifications = [
        json!({"@context": long, "data": many}),
        json!({"@context": "c", "data": [{"id": "a", "type": "T", long.as_str(): many}]}),
        json!({"subscriptionId": long, "data": many}),
    ];
    let (results, letters) = outcome(&["schema=ngsi", "query=SELECT attr FROM events"], notifications);
    assert_eq!((results.len(), reasons(&letters)), (0, vec!["too_large"; 3]));
}

/// The input is taken for a record, for a key's stored windows, and for the settings `schema` and `window`.
#[test]
fn fuzz_rows_and_windows() {
    use super::assigner::Window;
    use super::state::WindowState;
    use super::{json, row, schema};

    const SCHEMA: &str = "k VARCHAR, a.b BIGINT, f DOUBLE, on BOOLEAN, t TIMESTAMP";
    let columns = schema::parse(SCHEMA).unwrap();
    let record = br#"{"k":"\u00e9","a":{"b":"1e2"},"f":-0.5,"on":true,"t":"2024-01-01T00:00:00Z"}"#;
    let (mut open, mut saved) = (WindowState::default(), Vec::new());
    open.add(5, b"row");
    open.encode(&mut saved);
    systole_testkit::fuzz::run([record, &saved[..], SCHEMA.as_bytes(), b"sliding:10s:5s", b"session:1m"], |bytes| {
        let (text, mut cells, mut open) = (String::from_utf8_lossy(bytes), Vec::new(), WindowState::default());
        if json::put_row(bytes, &columns, &mut cells).is_ok() {
            serde_json::from_str::<Value>(&row::to_json(&cells, &columns, "")).unwrap();
        }
        if open.load(bytes).is_ok() {
            cells.clear();
            open.encode(&mut cells);
            WindowState::default().load(&cells).unwrap();
        }
        schema::parse(&text).into_iter().for_each(|it| assert_eq!(schema::parse(&schema::shown(&it)), Ok(it)));
        text.parse::<Window>().into_iter().for_each(|it| assert!(it.first_end(NOW) > NOW));
    });
}
