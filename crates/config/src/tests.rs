use super::*;

const SOURCE: Property = Property::new("source", "what to read").first_group_wins();
const INDEX: Property = Property::new("index", "index prefix").aliases(&["indexName"]).default("sessions");
const WORKERS: Property = Property::new("parallelism", "workers");
const PASSWORD: Property = Property::new("password", "the password").secret();
const KAFKA: Property = Property::new("kafka.*", "passed on").secret();
const TABLE: PropertyTable = PropertyTable {
    command: "test",
    default_groups: &["First", "Second"],
    sections: &[Section { title: "All", properties: &[SOURCE, INDEX, WORKERS, PASSWORD, KAFKA] }],
    silent: &[],
    unused: &[Section { title: "Other", properties: &[Property::new("startDate", "first day")] }],
    ignored: &["kpl.*", "version"],
};

const CHAIN: &str = r#"[
  // The two jobs of a chain.
  {"PropertyGroupId": "A", "PropertyMap": {"source": "a", "parallelism": 4, "index": "one", "password": true,}},
  {"PropertyGroupId": "B", "PropertyMap": {"source": "b", "parallelism": "8", "index": " ", "password": null}},
  /* nothing yet */ {"PropertyGroupId": "Empty", "PropertyMap": {}},
]"#;

fn load(text: &str, groups: &[&str]) -> Result<Layers, String> {
    let names: Vec<String> = groups.iter().map(|name| name.to_string()).collect();
    Layers::choose(&[file::PropertyFile::parse("app.json".into(), text)?], &names, TABLE.default_groups)
}

fn group(map: &str) -> Layers {
    load(&format!(r#"[{{"PropertyGroupId": "G", "PropertyMap": {map}}}]"#), &[]).unwrap()
}

fn view(layers: &Layers) -> Properties<'_> {
    Properties::new(layers, &|name| match name {
        "BUCKET" => Some("logs".into()),
        "BLANK" => Some(String::new()),
        _ => None,
    })
}

fn value(layers: &Layers, property: &Property) -> Option<String> {
    view(layers).text(property).unwrap()
}

#[test]
fn the_source_comes_from_the_first_group_and_the_rest_from_the_last_that_has_it() {
    let layers = load(CHAIN, &["A", "B"]).unwrap();
    let values = [SOURCE, WORKERS, INDEX, PASSWORD].map(|property| value(&layers, &property).unwrap());
    assert_eq!(values, ["a", "8", "one", "true"]);
}

#[test]
fn overrides_win_under_any_key_and_a_blank_one_unsets() {
    let mut layers = load(CHAIN, &["A", "B"]).unwrap();
    for (key, value) in [("source", "c"), ("source", "d"), ("indexName", "two"), ("parallelism", "")] {
        layers.set(key, value, "-D");
    }
    assert_eq!(value(&layers, &SOURCE).unwrap(), "d");
    assert_eq!(value(&layers, &INDEX).unwrap(), "two");
    assert_eq!(value(&layers, &WORKERS), None);
}

#[test]
fn within_a_group_the_name_outranks_an_alias() {
    assert_eq!(value(&group(r#"{"index": "name", "indexName": "alias"}"#), &INDEX).unwrap(), "name");
    assert_eq!(value(&group(r#"{"index": "", "indexName": "alias"}"#), &INDEX).unwrap(), "alias");
    assert_eq!(value(&group(r#"{"index": "${BLANK}"}"#), &INDEX).unwrap(), "sessions");
}

#[test]
fn the_shapes_of_the_api_are_read_too() {
    let groups = r#"[{"PropertyGroupId": "G", "PropertyMap": {"source": "a"}}]"#;
    let inner = format!(r#"{{"PropertyGroups": {groups}}}"#);
    for text in [format!(r#"{{"EnvironmentProperties": {inner}}}"#), inner, groups.replace("Property", "property_")] {
        assert_eq!(value(&load(&text, &[]).unwrap(), &SOURCE).unwrap(), "a");
    }
}

#[test]
fn default_groups_are_chained_and_other_choices_are_explained() {
    let layers = load(&CHAIN.replace("\"A\"", "\"Second\"").replace("\"B\"", "\"First\""), &[]).unwrap();
    assert_eq!([SOURCE, WORKERS].map(|property| value(&layers, &property).unwrap()), ["b", "4"]);
    assert_eq!(load(CHAIN, &[]).err().unwrap(), "choose a group with -g; app.json has `A`, `B`, `Empty`");
    assert_eq!(load(CHAIN, &["C"]).err().unwrap(), "no group is named `C`; app.json has `A`, `B`, `Empty`");
    assert_eq!(load(CHAIN, &["Empty"]).err().unwrap(), "app.json: group `Empty` is empty");
}

#[test]
fn the_group_that_is_for_flink_itself_is_no_choice() {
    let text = r#"[{"PropertyGroupId": "kinesis.analytics.flink.run.options", "PropertyMap": {"jarfile": "a.jar"}},
        {"PropertyGroupId": "G", "PropertyMap": {"source": "a"}}]"#;
    assert_eq!(load(text, &[]).unwrap().group(), "G");
}

#[test]
fn a_broken_file_is_refused_with_line_and_column() {
    let map = |map: &str| format!("[{{\"PropertyGroupId\": \"G\",\n\"PropertyMap\": {map}}}]");
    for (text, expected) in [
        (map(r#"{"a": 1 "b": 2}"#), "app.json:2:23: not valid JSON"),
        (map(r#"{"é": [1, 5]}"#), "app.json:2:22: `é` must be a string"),
        (map("7"), "app.json:1:2: group `G` needs a `PropertyMap`"),
        (CHAIN.replace("\"B\"", "\"A\""), "app.json:4:3: a second group is named `A`"),
        (r#"{"source": "a"}"#.into(), "app.json:1:1: expected [{"),
        (String::new(), "app.json:1:1: the file is empty"),
    ] {
        let error = load(&text, &[]).err().unwrap();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn variables_are_filled_in_when_the_value_is_used() {
    let layers = group(r#"{"source": "s3://${BUCKET}/$${BUCKET}/${a b}/!{x}", "index": "${UNSET}"}"#);
    assert_eq!(value(&layers, &SOURCE).unwrap(), "s3://logs/${BUCKET}/${a b}/!{x}");
    assert_eq!(
        view(&layers).text(&INDEX).unwrap_err().to_string(),
        "app.json:1: `index` needs the environment variable UNSET, which is not set"
    );
}

#[test]
fn an_error_names_key_value_and_what_is_allowed_but_no_secret() {
    let layers = group(r#"{"parallelism": "many", "password": "hunter2", "source": "es://me:hunter2@host"}"#);
    let error = |property| view(&layers).integer(property, 1..=9).unwrap_err().to_string();
    assert_eq!(error(&WORKERS), "app.json:1: `parallelism` = `many`: expected a whole number from 1 to 9");
    assert_eq!(error(&PASSWORD), "app.json:1: `password`: expected a whole number from 1 to 9");
    assert!(error(&SOURCE).contains("`es://***@host`"));
}

#[test]
fn keys_without_effect_get_a_warning() {
    let layers =
        group(r#"{"paralelism": 1, "zzz": 1, "startDate": 1, "kpl.x": 1, "kafka.y": 1, "index": 1, "index": 2}"#);
    assert_eq!(
        view(&layers).warnings(&TABLE),
        [
            "app.json:1: unknown property `paralelism` is ignored; did you mean `parallelism`?",
            "app.json:1: unknown property `zzz` is ignored",
            "app.json:1: `startDate` has no effect on `test`",
            "app.json:1: `index` is set again at app.json:1, which wins",
        ]
    );
}

#[test]
fn a_family_is_gathered_from_all_layers() {
    let mut layers = group(r#"{"kafka.a": "1", "kafka.b": "2", "kafka.c": "3"}"#);
    layers.set("kafka.b", "${BUCKET}", "-D");
    layers.set("kafka.c", "", "-D");
    let expected = [("a".to_owned(), "1".to_owned()), ("b".to_owned(), "logs".to_owned())];
    assert_eq!(view(&layers).family(&KAFKA).unwrap(), expected.into());
}

#[test]
fn fuzz_property_files() {
    let utf16: Vec<_> = CHAIN.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let api =
        br#"{"PropertyGroups":[{"PropertyGroupId":"First","PropertyMap":{"kafka.a":"${A}$${B}","indx":"\xcc\xee"}}]}"#;
    systole_testkit::fuzz::run([CHAIN.as_bytes(), &utf16, api], |bytes| {
        let Ok(text) = systole_codec::text::decode(bytes) else { return };
        for layers in [load(&text, &[]), load(&text, &["A", "B"])].into_iter().flatten() {
            let properties = Properties::new(&layers, &|name| (name == "A").then(|| "${A}".into()));
            let _ = (properties.warnings(&TABLE), properties.family(&KAFKA));
            let _ = properties.entries();
            assert!(properties.integer(&WORKERS, 1..=9).ok().is_none_or(|workers| (1..=9).contains(&workers)));
        }
    });
}
