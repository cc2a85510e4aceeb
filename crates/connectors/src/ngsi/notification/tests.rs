use serde_json::json;

use super::record::{self, DeclaredFormat, NotificationFormat};
use super::*;

const CONTEXT: &str =
    r#"<https://a.example/x>; rel="next", <https://a.example/c.jsonld>; rel="http://www.w3.org/ns/json-ld#context""#;
const NOON: &str = "2024-01-01T12:00:00.000Z";
const NOON_MILLIS: i64 = 1_704_110_400_000;

fn declared(declared: &DeclaredFormat, headers: &[(&str, &str)], body: &Value) -> Result<Notification, Rejection> {
    let (mut text, headers) = (Vec::new(), headers.iter().map(|(name, value)| (*name, value.as_bytes())));
    record::write(&mut text, 5, headers, declared, &format!("{body:#}"));
    assert!(!text.contains(&b'\n'));
    Notification::parse(&text)
}

fn read(headers: &[(&str, &str)], body: &Value) -> Notification {
    declared(&DeclaredFormat::default(), headers, body).unwrap()
}

fn v2(entity: Value) -> Value {
    json!({"subscriptionId": "s1", "data": [entity]})
}

fn ld(data: Value) -> Value {
    json!({"id": "urn:n:1", "type": "Notification", "subscriptionId": "s1", "notifiedAt": NOON, "data": data})
}

/// The name, the kind and the value of each.
fn brief(attributes: &[Attribute]) -> Value {
    attributes.iter().map(|it| json!([it.name, it.kind, it.value])).collect()
}

#[test]
fn every_format_gives_the_same_entity_with_or_without_its_header() {
    let room = |temperature: Value| json!({"id": "R1", "type": "Room", "temperature": temperature});
    let normalized = room(json!({"type": "Number", "value": 21.5, "metadata": {}}));
    let property = json!({"type": "Property", "value": 21.5});
    let feature = json!({"id": "R1", "type": "Feature", "geometry": null,
        "properties": {"type": "Room", "temperature": property}});
    for (dialect, format, body) in [
        (Dialect::V2, "normalized", v2(normalized.clone())),
        (Dialect::V2, "custom", v2(normalized.clone())),
        (Dialect::V2, "keyValues", v2(room(json!(21.5)))),
        (Dialect::V2, "simplifiedNormalized", normalized),
        (Dialect::V2, "simplifiedKeyValues", room(json!(21.5))),
        (Dialect::Ld, "Normalized", ld(json!([room(property)]))),
        (Dialect::Ld, "Concise", ld(json!([room(json!({"value": 21.5, "unitCode": "CEL"}))]))),
        (Dialect::Ld, "Concise", ld(json!([room(json!(21.5))]))),
        (Dialect::Ld, "Simplified", ld(json!([room(json!(21.5))]))),
        (Dialect::Ld, "Normalized", ld(json!({"type": "FeatureCollection", "features": [feature]}))),
    ] {
        let header = if dialect == Dialect::V2 { "ngsiv2-attrsformat" } else { "ngsild-attribute-format" };
        let bare = Notification::parse(body.to_string().as_bytes()).unwrap();
        for notification in [read(&[(header, format)], &body), read(&[], &body), bare] {
            let [entity] = &notification.entities[..] else { panic!("{body}") };
            let got = (notification.dialect, &*entity.id, &*entity.kind, entity.attributes.len());
            assert_eq!((got, entity.number("temperature")), ((dialect, "R1", "Room", 1), Some(21.5)), "{body}");
        }
    }
}

#[test]
fn a_quoted_number_is_a_number_unless_its_type_says_otherwise() {
    let room = |t: Value| json!({"id": "R1", "type": "Room", "t": t});
    let number = |body: Value| read(&[], &body).entities[0].number("t");
    for (kind, value, expected) in [
        ("Number", "30", Some(30.0)),
        ("Integer", " 030", Some(30.0)),
        ("float", "-2.5e1", Some(-25.0)),
        ("xsd:double", "+.5", Some(0.5)),
        ("Celsius", "21.5", Some(21.5)),
        ("Celsius", "007", None),
        ("Text", "30", None),
        ("https://schema.org/Text", "30", None),
        ("Number", "", None),
        ("Number", "NaN", None),
        ("Number", "1e999", None),
        ("Number", "1,234", None),
    ] {
        assert_eq!(number(v2(room(json!({"type": kind, "value": value})))), expected, "{kind} {value}");
        let literal = json!({"type": "Property", "value": {"@type": kind, "@value": value}});
        assert_eq!(number(ld(json!([room(literal)]))), expected, "{kind} {value}");
    }
    assert_eq!(number(v2(room(json!("30")))), Some(30.0));
    assert_eq!(number(ld(json!([room(json!({"type": "Property", "value": "30"}))]))), Some(30.0));
    assert_eq!(number(ld(json!([room(json!({"type": "Relationship", "object": "30"}))]))), None);

    let with_metadata = json!({"type": "Number", "value": "30", "metadata": {"e": {"type": "Float", "value": "0.5"}}});
    let notification = read(&[], &v2(room(with_metadata)));
    let attribute = &notification.entities[0].attributes[0];
    assert_eq!((&attribute.value, attribute.metadata[0].number()), (&json!("30"), Some(0.5)));
}

#[test]
fn an_odd_attribute_does_not_hide_the_values_of_the_others() {
    for odd in [json!({"type": "Text"}), json!({"type": "Text", "value": "a", "remarks": "b"})] {
        let room = json!({"id": "R1", "type": "Room", "t": {"type": "Number", "value": 30}, "odd": odd});
        assert_eq!(read(&[], &v2(room)).entities[0].number("t"), Some(30.0), "{odd}");
    }
}

#[test]
fn each_sign_of_ld_is_enough_and_look_alikes_are_not() {
    let entity = json!({"id": "urn:ngsi-ld:Room:1", "type": "Room", "t": {"type": "Property", "value": 1}});
    let plain = v2(entity.clone());
    for header in [
        ("link", CONTEXT),
        ("content-type", "Application/LD+JSON; charset=utf-8"),
        ("content-type", "application/geo+json"),
        ("ngsild-attribute-format", "Normalized"),
    ] {
        assert_eq!(read(&[header], &plain).dialect, Dialect::Ld, "{header:?}");
    }
    let old_path = [("ngsiv2-attrsformat", "normalized")];
    for body in [
        ld(json!([entity])),
        json!({"@context": "c", "data": [entity]}),
        v2(json!({"@context": "c", "id": "a", "type": "T"})),
    ] {
        assert_eq!(read(&old_path, &body).dialect, Dialect::Ld, "{body}");
    }
    assert_eq!(read(&[("link", "<https://a.example>; rel=next")], &plain).dialect, Dialect::V2);
    let settings = DeclaredFormat { dialect: Some(Dialect::V2), ..DeclaredFormat::default() };
    assert_eq!(declared(&settings, &[("link", CONTEXT)], &plain).unwrap().dialect, Dialect::V2);
}

#[test]
fn the_setting_outranks_the_header_and_that_the_shape() {
    let value = json!({"type": "gas", "value": 3});
    let body = v2(json!({"id": "a", "type": "T", "reading": value}));
    let first = |notification: Notification| notification.entities[0].attributes[0].value.clone();
    assert_eq!(first(read(&[], &body)), 3);
    assert_eq!(first(read(&[("ngsiv2-attrsformat", "keyValues")], &body)), value);
    let settings = DeclaredFormat { format: Some(NotificationFormat::KeyValues), ..DeclaredFormat::default() };
    assert_eq!(first(declared(&settings, &[("ngsiv2-attrsformat", "normalized")], &body).unwrap()), value);
    assert_eq!(first(read(&[], &v2(json!({"id": "a", "type": "T", "reading": value, "size": 1})))), value);
}

#[test]
fn nothing_of_an_ld_entity_is_dropped() {
    let point = json!({"type": "Point", "coordinates": [1, 2]});
    let entity = json!({
        "id": "urn:a", "type": ["Car", "Taxi"], "createdAt": NOON, "modifiedAt": "2024-01-01T12:00:01",
        "speed": [
            {"value": 2, "datasetId": "urn:gps"},
            {"value": 1, "previousValue": 0, "observedAt": NOON, "unitCode": "KMH", "by": {"object": "urn:s"}},
        ],
        "at": point, "name": {"languageMap": {"en": "A"}}, "owner": {"object": "urn:o", "previousObject": "urn:p"},
        "raw": {"json": {"value": 1}}, "sort": {"vocab": "x"}, "tags": [1, 2],
    });
    let headers = [("link", CONTEXT), ("ngsild-tenant", "town"), ("ngsild-attribute-format", "Concise")];
    let notification = read(&headers, &ld(json!([entity, {"id": "urn:b", "type": "Car", "deletedAt": NOON}])));
    let Notification { service, subscription_id, arrived_at, notified_at, entities, .. } = notification;
    assert_eq!(json!([service, subscription_id, arrived_at, notified_at]), json!(["town", "s1", 5, NOON_MILLIS]));
    let [car, gone] = &entities[..] else { panic!() };
    let times = [car.created_at, car.modified_at].map(|time| time.unwrap() - NOON_MILLIS);
    assert_eq!(json!([car.kind, car.context, times]), json!(["Car,Taxi", "https://a.example/c.jsonld", [0, 1000]]));
    let expected = json!([
        ["at", "GeoProperty", point], ["name", "LanguageProperty", {"en": "A"}], ["owner", "Relationship", "urn:o"],
        ["raw", "JsonProperty", {"value": 1}], ["sort", "VocabularyProperty", "x"], ["speed", "Property", 2],
        ["speed", "Property", 1], ["tags", "Property", [1, 2]],
    ]);
    assert_eq!(brief(&car.attributes), expected);
    let speed = car.attribute("speed").unwrap();
    let details =
        json!([speed.value, speed.previous_value, speed.observed_at, speed.unit_code, brief(&speed.metadata)]);
    assert_eq!(details, json!([1, 0, NOON_MILLIS, "KMH", [["by", "Relationship", "urn:s"]]]));
    assert_eq!(car.attributes[5].dataset_id.as_deref(), Some("urn:gps"));
    assert!(gone.is_deleted() && gone.attributes.is_empty() && !car.is_deleted());
}

#[test]
fn a_v2_entity_has_metadata_times_nulls_and_deletions() {
    let entity = json!({
        "id": "a", "type": "T",
        "alterationType": {"type": "Text", "value": "entityDelete", "metadata": {}},
        "data": {"type": "None", "value": null, "metadata": {"TimeInstant": {"type": "DateTime", "value": NOON}}},
        "dateModified": {"type": "DateTime", "value": NOON, "metadata": {}},
    });
    let headers = [("fiware-service", "city"), ("fiware-servicepath", "/a"), ("fiware-correlator", "c; cbnotif=1")];
    let Notification { service, service_path, correlator, entities, .. } = read(&headers, &entity);
    assert_eq!(json!([service, service_path, correlator]), json!(["city", "/a", "c; cbnotif=1"]));
    let (entity, data) = (&entities[0], entities[0].attribute("data").unwrap());
    assert_eq!((&entity.service, &entity.service_path), (&service, &service_path));
    assert!(entity.is_deleted() && data.value.is_null());
    assert_eq!([entity.modified_at, data.observed_at], [Some(NOON_MILLIS); 2]);
    assert_eq!(brief(&data.metadata), json!([["TimeInstant", "DateTime", NOON]]));
}

#[test]
fn the_record_of_the_first_release_is_written_and_read() {
    let stored = include_str!("../../../../../tests/fixtures/ngsi-record-v1.json").trim_end();
    let settings = DeclaredFormat {
        dialect: Some(Dialect::V2),
        format: Some(NotificationFormat::Values),
        attrs: vec!["temperature".into()],
    };
    let (mut text, headers) = (Vec::new(), [("fiware-service", &b"city"[..]), ("fiware-servicepath", b"/parks")]);
    let body = r#"{"subscriptionId":"s1","data":[[21.5,"on"]]}"#;
    record::write(&mut text, 1_700_000_000_000, headers.into_iter(), &settings, body);
    assert_eq!(text, stored.as_bytes());
    let entities = Notification::parse(&text).unwrap().entities;
    assert_eq!(brief(&entities[0].attributes), json!([["temperature", null, 21.5], ["1", null, "on"]]));
    let later = Notification::parse(stored.replacen(":1,", ":2,", 1).as_bytes()).unwrap_err();
    assert!(later.detail.contains("version 2"), "{later:?}");
}

#[test]
fn a_rejection_says_where_the_fault_is() {
    for (body, detail) in [
        (json!([1]), "not an object"),
        (json!({"hello": 1}), "no `data`"),
        (json!({"data": 1}), "`data` is no array"),
        (json!({"data": [{"id": "a", "type": "T"}, {"id": 7, "type": "T"}]}), "entity 2 of `data`: it has no `id`"),
        (v2(json!({"id": "a"})), "no `type`"),
        (ld(json!([{"id": "a", "type": "T", "t": {"value": 1, "observedAt": "noon"}}])), "`t`: `observedAt` is not"),
    ] {
        let rejection = declared(&DeclaredFormat::default(), &[], &body).unwrap_err();
        assert!(rejection.reason == "not_ngsi" && rejection.detail.contains(detail), "{rejection:?}");
    }
    assert_eq!(Notification::parse("[".repeat(100_000).as_bytes()).unwrap_err().reason, "not_json");
    assert_eq!(read(&[], &json!({"subscriptionId": "s1", "data": []})).entities, []);
}

#[test]
fn only_the_path_of_a_url_tells_its_dialect() {
    for url in ["http://ngsi-ld/v2/entities", "http://ngsi-ld", "http://h/v2/entities/ngsi-ld", "http://h?a=/ngsi-ld"] {
        assert_eq!(Dialect::of_url(url), Dialect::V2, "{url}");
    }
    for url in ["http://v2/ngsi-ld", "https://h:1/broker/ngsi-ld/v1/entities/v2/attrs"] {
        assert_eq!(Dialect::of_url(url), Dialect::Ld, "{url}");
    }
}

/// The input is taken for a stored record, and for the body of a request.
#[test]
fn fuzz_notifications() {
    let old =
        json!({"id": "R1", "type": "Room", "t": {"type": "Float", "value": 2.5, "metadata": {"m": {"value": NOON}}}});
    let new = json!({"id": "urn:a", "type": ["A"], "t": [{"type": "Property", "value": 1, "observedAt": NOON, "datasetId": "d"}]});
    let feature =
        json!({"type": "FeatureCollection", "features": [{"id": "urn:a", "type": "Feature", "properties": new}]});
    let bodies = [v2(old), ld(json!([new])), ld(feature)].map(|body| body.to_string().into_bytes());
    systole_testkit::fuzz::run(
        bodies.into_iter().chain([systole_testkit::fuzz::file("tests/fixtures/ngsi-record-v1.json")]),
        |bytes| {
            let body = serde_json::from_slice(bytes).unwrap_or_default();
            let sent = |headers: &[(&str, &str)]| declared(&DeclaredFormat::default(), headers, &body);
            for notification in
                [Notification::parse(bytes), sent(&[]), sent(&[("link", CONTEXT)])].into_iter().flatten()
            {
                for attribute in notification.entities.iter().flat_map(|entity| &entity.attributes) {
                    assert!(attribute.number().is_none_or(f64::is_finite));
                    let _ = attribute.time();
                }
            }
        },
    );
}
