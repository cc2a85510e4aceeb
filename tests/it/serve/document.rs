//! The OpenAPI document is true to the service.

use serde_json::{Value, json};

use super::{Host, backfill, stream, world};

/// Whether a value fits a schema, and has no field that the schema lacks.
fn fits(value: &Value, schema: &Value, document: &Value) -> bool {
    if let Some(reference) = schema["$ref"].as_str() {
        return fits(value, document.pointer(&reference[1..]).expect(reference), document);
    }
    if let Some(choices) = schema["oneOf"].as_array() {
        return choices.iter().any(|choice| fits(value, choice, document));
    }
    let is =
        |kind: &str| schema["type"] == kind || schema["type"].as_array().is_some_and(|it| it.contains(&json!(kind)));
    match value {
        Value::Null => is("null"),
        Value::Bool(_) => is("boolean"),
        Value::Number(number) => is("number") || (is("integer") && !number.is_f64()),
        Value::String(_) => is("string") && schema["enum"].as_array().is_none_or(|names| names.contains(value)),
        Value::Array(items) => is("array") && items.iter().all(|item| fits(item, &schema["items"], document)),
        Value::Object(fields) => {
            let of = |name| schema["properties"].get(name).unwrap_or(&schema["additionalProperties"]);
            let mut required = schema["required"].as_array().into_iter().flatten();
            is("object")
                && required.all(|name| fields.contains_key(name.as_str().unwrap()))
                && fields.iter().all(|(name, field)| fits(field, of(name), document))
        }
    }
}

#[test]
fn every_route_answers_as_the_document_says() {
    let sandbox = world().sandbox;
    let host = Host::start(&sandbox, &[("Live", stream(json!({}))), ("Old", backfill(json!({"schedule": "@yearly"})))]);
    host.ends(&host.post("Old", json!({"startDate": "2020-02-24"})), "succeeded");
    host.job_when("Live", |job| job["state"] == "running");
    let document = host.api("GET", "openapi.json", "").1;
    assert_eq!(document["info"]["version"], env!("CARGO_PKG_VERSION"));

    let mut met = Vec::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            for (group, id) in [("Live", "1"), ("Old", "2"), ("Nobody", "99")] {
                let target = path.replace("{group}", group).replace("{id}", id);
                let reply = host.send(&method.to_uppercase(), &target, &[], "");
                let response = &operation["responses"][reply.status.to_string()];
                assert!(response.is_object(), "{method} {target}: {} is not in the document", reply.status);
                if reply.headers["content-type"] == "application/json" {
                    let answer = serde_json::from_slice(&reply.body).unwrap();
                    let schema = &response["content"]["application/json"]["schema"];
                    assert!(fits(&answer, schema, &document), "{method} {target}: {answer} against {schema}");
                }
                met.extend((reply.status < 300).then(|| format!("{method} {path}")));
            }
        }
    }
    let promised =
        ["get /api/v1/jobs", "post /api/v1/jobs/{group}/runs", "get /api/v1/runs/{id}", "delete /api/v1/runs/{id}"];
    assert!(promised.iter().all(|route| met.contains(&route.to_string())), "{met:?}");
    assert!(!fits(&json!({"error": 1}), &json!({"$ref": "#/components/schemas/Problem"}), &document));
}
