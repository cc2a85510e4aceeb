use super::*;

fn event(k: &str, t: i64, v: i64) -> Value {
    json!({"k": k, "t": t, "v": v})
}

#[test]
fn a_query_that_is_wrong_or_reaches_beyond_events_is_refused_at_the_start() {
    let folder = tempfile::tempdir().unwrap();
    let (there, new) = (folder.path().join("there.csv"), folder.path().join("new.csv"));
    std::fs::write(&there, "a\n1\n").unwrap();
    let (there, new) = (there.display(), new.display());
    for (query, words) in [
        ("SELEC k FROM events", "SELEC"),
        ("SELECT kk FROM events", "No field named kk"),
        ("SELECT k FROM event", "not found"),
        ("SELECT k, sum(v) FROM events", "GROUP BY"),
        ("SELECT avg(k) FROM events", "avg"),
        ("SELECT k, k FROM events", "unique"),
        ("SELECT a.k, b.k FROM events a, events b", "two results are named `k`"),
        ("SELECT k FROM events WHERE v = 'many'", "many"),
        ("SELECT k FROM events WHERE v = $1", "$1"),
        ("SELECT k FROM events WHERE v > (SELECT random())", "random() would give other results"),
        ("SELECT now()", "now() would give other results"),
        ("SELECT date_trunc('fortnight', window_end) FROM events WHERE v > 1", "fortnight"),
        ("SELECT k FROM events WHERE regexp_like(k, '(')", "regex"),
        ("SELECT regexp_replace(k, '(', '') FROM events", "regex"),
        ("SELECT k, 1 / 0 FROM events", "zero"),
        ("SELECT window_end AT TIME ZONE 'Mars' FROM events", "Mars"),
        ("SELECT k, approx_percentile_cont(v, 95) FROM events GROUP BY k", "95"),
        ("SELECT approx_distinct(v) OVER (ORDER BY t ROWS 2 PRECEDING) FROM events", "sliding"),
        ("SELECT 1; SELECT 2", "single"),
        ("WITH RECURSIVE r AS (SELECT 1 UNION ALL SELECT * FROM r) SELECT * FROM r", "ecursive"),
        ("SELECT * FROM generate_series(1, 10)", "generate_series"),
        ("SELECT * INTO copy FROM events", "not supported"),
        (&format!("SELECT * FROM '{there}'"), "not found"),
        (&format!("SELECT * FROM read_csv('{there}')"), "read_csv"),
        (&format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{there}'"), "only a SELECT"),
        (&format!("COPY events TO '{new}'"), "only a SELECT"),
        (&format!("EXPLAIN ANALYZE COPY events TO '{new}'"), "only a SELECT"),
        ("INSERT INTO events SELECT * FROM events", "only a SELECT"),
        ("SET datafusion.catalog.information_schema = true", "only a SELECT"),
    ] {
        let error = read(&[&format!("query={query}")]).err().unwrap_or_else(|| panic!("{query} is taken")).to_string();
        let cause = error.strip_prefix(&format!("-D: `query` = `{query}`: ")).unwrap_or_else(|| panic!("{error}"));
        assert!(cause.contains(words), "{error}");
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
}

/// The plan is made once. Nothing that it remembers of one window may show in the next.
#[test]
fn each_window_gives_what_it_would_give_alone() {
    let windows = [
        vec![event("a", 0, 1), event("a", 1, 90), event("b", 2, 50)],
        vec![event("b", 1000, 7), event("c", 1001, 8), event("c", 1002, 3), event("d", 1003, 4)],
        vec![event("e", 2000, 100), event("e", 2001, 200)],
    ];
    for query in [
        "SELECT COUNT(*) AS n, MIN(v) AS minV, max(v), count(DISTINCT k), median(v), round(stddev(v), 2) FROM events",
        "SELECT min(v) FROM events",
        "SELECT k, v FROM events ORDER BY v LIMIT 1",
        "SELECT k, max(v) AS top FROM events GROUP BY k ORDER BY top DESC LIMIT 1",
        "SELECT DISTINCT upper(k) FROM events",
        "SELECT k, v - lag(v) OVER (PARTITION BY k ORDER BY t) AS rise FROM events",
        "SELECT k, last_value(v ORDER BY t), array_agg(v) FROM events GROUP BY k",
        "SELECT v FROM events WHERE v > (SELECT avg(v) FROM events)",
        "SELECT v FROM events e WHERE v = (SELECT max(v) FROM events WHERE k = e.k)",
        "SELECT v FROM events WHERE k IN (SELECT k FROM events GROUP BY k HAVING count(*) > 1)",
        "SELECT a.v, b.v AS w FROM events a JOIN events b ON a.k = b.k",
        "SELECT a.v, b.v AS w FROM events a LEFT JOIN events b ON a.v < b.v",
        "SELECT a.v, b.v AS w FROM events a CROSS JOIN events b",
        "SELECT 10 / coalesce(v, 0), split_part(k, ':', 1), substr(k, 1, 2), k ~ '^[a-c]', k || '!' FROM events",
        "SELECT date_trunc('hour', window_end), to_char(window_end AT TIME ZONE 'Europe/Rome', '%H') FROM events",
        "SELECT k, approx_percentile_cont(v, 0.95), CASE WHEN sum(v) > 9 THEN 'high' END FROM events GROUP BY k",
        "SELECT v + 1, -v, sum(v * 2), count(*) - 1 FROM events GROUP BY ROLLUP (v + 1, -v)",
        "SELECT sum(v + 1) OVER (PARTITION BY t - t ORDER BY -v), sum(CAST(v AS DOUBLE)) OVER () FROM events LIMIT 4 + 5",
        "SELECT max(n) FROM (SELECT count(*) + 1 AS n FROM events GROUP BY k)",
        "SELECT a.v FROM events a JOIN events b ON a.t + 1 = b.t",
        "SELECT v FROM events e WHERE EXISTS (SELECT 1 FROM events WHERE t = e.t + 1)",
        "SELECT v FROM events UNION SELECT t FROM events",
        "SELECT k, md5(k), regexp_replace(k, 'a', 'x'), array_sort(array_agg(v)) FROM events GROUP BY k",
        "SELECT v, name FROM events LEFT JOIN (VALUES ('a', 'A'), ('c', 'C')) names (k, name) USING (k)",
    ] {
        let query = format!("query={query}");
        let results = |events: &[Value]| {
            let (results, letters) = outcome(&[&query, "time.field=t"], events);
            assert!(letters.is_empty() && !results.is_empty(), "{query}: {letters:?}");
            results
        };
        let alone = windows.iter().flat_map(|window| results(window)).collect();
        assert_eq!(sorted(results(&windows.concat())), sorted(alone), "{query}");
    }
}

#[test]
fn the_order_of_arrival_does_not_change_a_sum_of_fractions() {
    let defines = ["schema=v DOUBLE", "query=SELECT sum(v) FROM events"];
    let sums = [[1e16, -1e16, 1.0], [1e16, 1.0, -1e16]].map(|all| outcome(&defines, all.map(|v| json!({"v": v}))).0);
    assert!(sums[0].len() == 1 && sums[0] == sums[1], "{sums:?}");
}

#[test]
fn the_rows_of_a_window_that_fails_are_kept_once_and_the_job_goes_on() {
    let defines = ["query=SELECT 10 / v AS n FROM events", "window=sliding:2s/1s", "time.field=t"];
    let (results, letters) = outcome(&defines, [event("a", 0, 0), event("b", 5000, 5)]);
    assert_eq!((results, reasons(&letters)), (vec![json!({"n": 2}); 2], vec!["query_failed"]));
    assert_eq!(letters[0]["raw"], event("a", 0, 0).to_string());
    assert!(letters[0]["detail"].as_str().unwrap().contains("Divide by zero"), "{letters:?}");
}

#[test]
fn a_result_out_of_range_is_an_error_and_one_at_the_edge_is_exact() {
    const MAX: i64 = i64::MAX;
    let run = |select: &str, values: &[i64]| {
        let events = values.iter().zip(0..).map(|(&v, t)| event("a", t, v));
        outcome(&[&format!("query=SELECT {select}"), "time.field=t"], events)
    };
    let moving = "OVER (ORDER BY t ROWS 1 PRECEDING) AS n FROM events";
    let decimal = "sum(CAST(v AS DECIMAL(19, 0)) * CAST('10000000000000000000' AS DECIMAL(20, 0))) FROM events";
    for (select, values) in [
        ("sum(v) FROM events", &[MAX, 1][..]),
        ("sum(v) FROM events GROUP BY k", &[-MAX, -2]),
        ("sum(DISTINCT v) FROM events", &[MAX, 1]),
        ("sum(DISTINCT v), count(DISTINCT t) FROM events GROUP BY k", &[MAX, 1]),
        ("sum(v) OVER () FROM events", &[MAX, 1]),
        (&format!("sum(v) {moving}"), &[MAX, 1]),
        (&format!("sum(DISTINCT v) {moving}"), &[MAX, 1]),
        ("sum(CAST(v AS BIGINT UNSIGNED)) FROM events", &[MAX, MAX, 2]),
        (decimal, &[MAX; 4]),
        ("v + 1 FROM events", &[MAX]),
        ("k FROM events WHERE v - 2 > 0", &[-MAX]),
        ("max(v * v) FROM events", &[1 << 32]),
        ("-v FROM events", &[i64::MIN]),
    ] {
        let (results, letters) = run(select, values);
        assert!(results.is_empty(), "{select}: {results:?}");
        assert!(letters[0]["detail"].as_str().unwrap().contains("overflow"), "{select}: {}", letters[0]);
    }
    assert_eq!(run("sum(v) AS n FROM events GROUP BY k", &[MAX, 5, -5]).0, [json!({"n": MAX})]);
    assert_eq!(
        run("sum(v), max(v + 1) FROM events", &[2]).0,
        [json!({"sum(events.v)": 2, "max(events.v + Int64(1))": 3})]
    );
    assert_eq!(run("sum(v) AS n FROM events WHERE v > 9", &[1]).0, [json!({"n": null})]);
    assert_eq!(run("CASE WHEN v < 9 THEN v + 1 ELSE 0 END AS n FROM events", &[MAX]).0, [json!({"n": 0})]);
    let sums = run(&format!("sum(DISTINCT v) {moving}"), &[MAX, MAX, -1, 3]).0;
    assert_eq!(sorted(sums), sorted([MAX, MAX, MAX - 1, 2].map(|n| json!({"n": n})).into()));
}

#[test]
fn a_query_is_held_to_its_time_and_its_memory() {
    const FROM: &str = "FROM events a, events b, events c, events d, events e";
    for (query, limit, words) in [
        (format!("query=SELECT max(a.v + b.v + c.v + d.v + e.v) {FROM}"), "query.timeout=20ms", "`query.timeout`"),
        (format!("query=SELECT median(a.v) {FROM}"), "memory.limit.mb=8", "`memory.limit.mb`"),
    ] {
        let (results, letters) = outcome(&[&query, limit], (0..300).map(|v| event("a", 0, v)));
        assert_eq!((results.len(), letters.len()), (0, 300));
        assert!(letters[0]["detail"].as_str().unwrap().contains(words), "{}", letters[0]);
    }
}
