//! Other people's engines on our tables.

use super::*;
use crate::support::aws::Bucket;

const ALL: &str = "SELECT * FROM t";

#[test]
fn deltalake_and_duckdb_read_the_case() {
    let sandbox = sandbox();
    let place = "odd name #1 100%";
    sandbox
        .run(
            &[&words("load -DsourceEndpoint=input -D")[..], &[&format!("targetEndpoint={place}")], &words(DELTA)]
                .concat(),
        )
        .succeeds();
    fs::rename(sandbox.path(place), sandbox.path("t")).unwrap();
    let history = others(&sandbox, None, &["read_delta", "t", ALL]);
    assert_history(&history);
    assert!(history.iter().all(|row| row["year"] == 2024 && row["month"] == 1 && row["day"] == row["load_seq"]));

    let query = "SELECT to_json(t) FROM read_parquet('t/year=*/*/*/*.parquet', union_by_name = true) t";
    let output = Command::new(servers::tool("duckdb")).current_dir(sandbox.path("")).arg(query).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_history(&parse_lines(&output.stdout));
}

#[test]
fn source_table_and_figures_may_be_on_s3() {
    let (bucket, url) = (Bucket::fresh(), servers::s3().url());
    let sandbox = sandbox().env("AWS_ENDPOINT_URL", &url);
    bucket.put_all(contents(sandbox.path("input")).into_iter().map(|(name, bytes)| (format!("in/{name}"), bytes)));
    let (place, figures) = (bucket.url("tables/t"), bucket.url("figures"));
    for reruns in [0, 4] {
        let more = format!("{DELTA} -DtargetEndpoint={place} -DcontrolTargetEndpoint={figures}");
        load(&sandbox, &bucket.url("in"), &more).succeeds();
        assert_eq!(sandbox.json("s.json")["reruns"], reruns);
    }
    assert_history(&others(&sandbox, Some(&url), &["read_delta", &place, ALL]));
    assert_expected(&rows(&sandbox, &format!("current {place}")), "current.csv");
    assert_eq!((bucket.keys("figures/").len(), bucket.open_uploads().len()), (4, 0));
    assert!(table(&sandbox, &format!("ddl {place} --engine spark")).contains(&place.replace("s3:", "s3a:")));
}

#[test]
fn loads_and_figures_outlast_compaction_vacuum_and_the_logs_clean_up() {
    let sandbox = sandbox();
    for day in &DAYS[..3] {
        load(&sandbox, &input(day), &format!("{DELTA} -Dpartitions=month")).succeeds();
    }
    others(&sandbox, None, &["maintain", "t"]);
    assert!(!sandbox.path("t/_delta_log/00000000000000000000.json").exists());
    assert_eq!(files(sandbox.path("t/year=2024")).len(), 1);
    load(&sandbox, "input", "").succeeds();
    assert_eq!(sandbox.json("s.json")["reruns"], 3);
    assert_history(&others(&sandbox, None, &["read_delta", "t", ALL]));
    assert_expected(&rows(&sandbox, "loads t"), "counts.delta.csv");
}

#[test]
fn a_long_log_gets_checkpoints_that_deltalake_reads() {
    let sandbox = Sandbox::new();
    (1..=12).for_each(|day| sandbox.write(&format!("in/202401{day:02}.csv"), format!("id,v\n1,{day}\n2,same\n")));
    assert_eq!(load(&sandbox, "in", "-Dmode=delta -Dkeys=id").succeeds().stderr, "");
    (0..10).for_each(|version| fs::remove_file(sandbox.path(&format!("t/_delta_log/{version:020}.json"))).unwrap());
    assert_eq!(others(&sandbox, None, &["read_delta", "t", ALL]).len(), 13);
    assert_eq!((table(&sandbox, "current t").as_str(), rows(&sandbox, "loads t").len()), ("id,v\n1,12\n2,same\n", 12));
}

#[test]
fn ddl_names_every_column_and_loads_keep_the_manifests_up_to_date() {
    let sandbox = sandbox();
    load(&sandbox, &input(DAYS[0]), DELTA).succeeds();
    let root = format!("file://{}", sandbox.path("t").canonicalize().unwrap().display());
    let ddl = table(&sandbox, "ddl t --name erp.assets");
    for text in [
        "CREATE EXTERNAL TABLE `erp`.`assets` (\n  `site` STRING,".into(),
        "  `load_seq` BIGINT,\n  `year` INT,".into(),
        format!("USING DELTA LOCATION '{root}';"),
        format!("schema_name => 'erp', table_name => 'assets', table_location => '{root}'"),
    ] {
        assert!(ddl.contains(&text), "{text} is not in {ddl}");
    }
    let manifests = || contents(sandbox.path("t/_symlink_format_manifest"));
    assert!(manifests().is_empty());
    assert!(table(&sandbox, "ddl t --engine presto").contains(&format!("'{root}/_symlink_format_manifest'")));
    load(&sandbox, "input", "").succeeds();
    let listed = String::from_utf8(manifests().into_values().flatten().collect()).unwrap();
    assert!(
        contents(sandbox.path("t/year=2024")).keys().map(|file| format!("{root}/year=2024/{file}")).eq(listed.lines())
    );
}
