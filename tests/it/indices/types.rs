//! The types of reports and of the results of `sql`.

use super::*;
use crate::support::case;

/// The type of each field of an index, by its path.
fn types(index: &str) -> BTreeMap<String, String> {
    let mut answer = search_api("GET", &format!("/{index}/_mapping/field/*"), Value::Null);
    let fields: BTreeMap<String, Value> = serde_json::from_value(answer[index]["mappings"].take()).unwrap();
    let kind = |field: &Value| Some(field["mapping"].as_object()?.values().next()?["type"].as_str()?.to_owned());
    let own = fields.into_iter().filter(|(name, _)| !name.starts_with('_'));
    own.filter_map(|(name, field)| Some((name, kind(&field)?))).collect()
}

#[test]
fn reports_have_typed_indices_of_their_own() {
    let files = Live::new(Sandbox::new(), case("input")).set("cdn.map.location", case("input/_cdn.csv"));
    replay(&files).succeeds();
    let job = job("typed").set("sourceEndpoint", case("input")).set("cdn.map.location", case("input/_cdn.csv"));
    let job = job.set("sessionStatsEndpoint", endpoint());
    assert!(job.run(&["check"]).succeeds().stdout.contains("indices reports-typed_*"));
    replay(&job).succeeds();

    let by_id = |report: Value| (report["report_id"].as_str().unwrap().to_owned(), report);
    assert_eq!(documents("reports-typed"), files.reports().into_iter().map(by_id).collect());
    assert_eq!(documents("typed").len(), files.documents().len());
    let types = types("reports-typed_2020.02.24");
    for (field, kind) in [
        ("start_time", "date"),
        ("end_time", "date"),
        ("sid", "long"),
        ("playing_time", "long"),
        ("average_bitrate", "double"),
        ("isDai", "boolean"),
        ("stall_count", "integer"),
        ("asset", "keyword"),
    ] {
        assert_eq!(types[field], kind, "{field}");
    }
}

#[cfg(feature = "sql")]
#[test]
fn the_results_of_sql_are_typed_from_the_query() {
    let query = "SELECT id, window_start, CAST(window_end AS DATE) AS day, avg(speed), count(*) AS n, \
                 bool_and(speed > 0) AS moving, array_agg(at) AS times, CAST(max(speed) AS DECIMAL(9, 0)) AS top, \
                 named_struct('first', min(at)) AS span FROM events GROUP BY 1, 2, 3";
    let job = Live::pipeline(&["sql"], Sandbox::new(), "in")
        .set("targetEndpoint", endpoint())
        .set("ElasticsearchIndex", "typedsql")
        .set("schema", "id VARCHAR, at TIMESTAMP, speed DOUBLE")
        .set("time.field", "at")
        .set("window", "tumbling:1m")
        .set("query", query);
    job.put("in/1", json!({"id": "2020-01-01", "at": START, "speed": 16_777_217}).to_string());
    replay(&job).succeeds();
    let expected = json!({
        "id": "keyword", "window_start": "date", "day": "date", "avg(events.speed)": "double", "n": "long",
        "moving": "boolean", "times": "date", "top": "double", "span.first": "date",
    });
    assert_eq!((json!(types("typedsql_2020.02.24")), documents("typedsql").len()), (expected, 1));
}
