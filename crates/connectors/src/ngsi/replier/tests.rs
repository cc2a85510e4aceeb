use parking_lot::Mutex;
use serde_json::json;
use systole_config::endpoint::Endpoint;
use systole_config::{Layers, Properties};
use systole_core::DeadLetter;
use systole_testkit::TestContext;
use systole_testkit::stub::{Reply, Stub};

use super::*;
use crate::{Connectors, SinkOptions, testing};

const URL: &str = "http://orion/v2/entities/{id}/attrs";

fn options(settings: &[(&str, &str)]) -> Result<ReplyOptions> {
    let mut layers = Layers::default();
    [("reply.placeholder", "@@")].iter().chain(settings).for_each(|(key, value)| layers.set(key, value, "-D"));
    ReplyOptions::read(&Properties::new(&layers, &|_| None))
}

fn request(url: &str, settings: &[(&str, &str)], result: &str) -> Result<super::super::broker::BrokerRequest, String> {
    RequestTemplate::new(url, &options(settings).unwrap()).unwrap().request(result.as_bytes())
}

fn deliver(broker: &Stub, settings: &[(&str, &str)], results: &[&str]) -> Result<Vec<DeadLetter>> {
    let (context, endpoint) = (TestContext::new(), Endpoint::Http { url: URL.replace("http://orion", &broker.url()) });
    let options = SinkOptions { reply: options(settings)?, ..testing::options(false) };
    let mut writer = Connectors::new(&context, None, 16 << 20, 1).sink(&endpoint, &options)?.writer(0)?;
    let mut refused = writer.write(&testing::batch(0, results))?;
    refused.extend(writer.seal()?()?.refused);
    Ok(refused)
}

#[test]
fn each_kind_of_body_is_made_from_the_members_that_have_no_other_place() {
    let result = r#"{"z":1.50,"id":"R1","a":[true,"x"]}"#;
    for (blueprint, result, body) in [
        (r#"{"low":@@,"note":"\"@@\""}"#, result, r#"{"low":1.50,"note":"\"[true,\"x\"]\""}"#),
        ("", result, r#"{"z":1.50,"a":[true,"x"]}"#),
        ("", r#"{"id":"R1","body":{"b":1}}"#, r#"{"b":1}"#),
        ("", r#"{"id":"R1","body":"{\"b\": 1}"}"#, r#"{"b": 1}"#),
    ] {
        let request = request(URL, &[("reply.blueprint", blueprint)], result).unwrap();
        assert_eq!((&*request.url, &*request.body), ("http://orion/v2/entities/R1/attrs", body));
    }
    let form = options(&[("reply.content.type", "application/x-www-form-urlencoded"), ("reply.blueprint", "a=@@")]);
    assert!(form.err().unwrap().to_string().contains("not JSON"), "a value could add a field");
    let plain = [("reply.content.type", "text/plain"), ("reply.blueprint", "@@")];
    assert_eq!(request(URL, &plain, r#"{"id":1,"value":"on"}"#).unwrap().body, r#""on""#);
}

#[test]
fn no_text_breaks_out_of_its_place() {
    let pieces = ["\"", "\\", "@@", "{v}", "/", "..", "?", "#", "&", "%2e", "\r\n", "\0", "é", "a", "},", " ", "="];
    let settings = [("reply.blueprint", r#"{"in":"<@@>","out":@@}"#)];
    let request_template =
        RequestTemplate::new("http://orion/e/{v}/attrs?type={v}&x=1", &options(&settings).unwrap()).unwrap();
    let mut random = fastrand::Rng::with_seed(6);
    for _ in 0..2000 {
        let text: String = (0..random.usize(..5)).map(|_| pieces[random.usize(..pieces.len())]).collect();
        let Ok(request) = request_template.request(json!({"a": text, "b": text, "v": text}).to_string().as_bytes())
        else {
            assert!(text.chars().all(|it| it == '.'), "{text:?}");
            continue;
        };
        assert_eq!(request.body.parse::<Value>().unwrap(), json!({"in": format!("<{text}>"), "out": text}));
        let url = reqwest::Url::parse(&request.url).unwrap();
        let path = url.path_segments().unwrap().map(|it| percent_encoding::percent_decode_str(it).decode_utf8_lossy());
        let query: Vec<_> = url.query_pairs().collect();
        assert_eq!(
            json!([path.collect::<Vec<_>>(), query]),
            json!([["e", text, "attrs"], [["type", text], ["x", "1"]]])
        );
    }
}

#[test]
fn headers_are_those_of_the_dialect_and_unset_ones_are_left_out() {
    let headers = |url, settings: &[_], result| {
        let headers = request(url, settings, result).unwrap().headers;
        let extra = headers.iter().filter(|(name, _)| *name != "content-type");
        extra.map(|(name, value)| format!("{name}: {}", value.to_str().unwrap())).collect::<Vec<_>>()
    };
    let scoped = [("reply.service", "{s}"), ("reply.service.path", "/city/{id}")];
    assert_eq!(headers(URL, &scoped, r#"{"id":"a","s":"t"}"#), ["fiware-service: t", "fiware-servicepath: /city/a"]);
    assert_eq!(headers(URL, &scoped[..1], r#"{"id":"a","s":null}"#), [""; 0]);
    let ld =
        headers("http://orion/ngsi-ld/v1/entities", &[("reply.service", "t"), ("reply.context", "http://c/")], "{}");
    assert!(ld[0] == "ngsild-tenant: t" && ld[1].starts_with("link: <http://c/>; rel="), "{ld:?}");
}

#[test]
fn a_result_that_does_not_fit_says_why() {
    for (settings, result, cause) in [
        (("reply.blueprint", "[@@]"), r#"{"id":"a","b":1,"c":2}"#, "1 placeholders, for 2 values (b, c)"),
        (("reply.blueprint", ""), r#"{"b":1}"#, "no `id`"),
        (("reply.blueprint", ""), r#"{"id":null}"#, "`id` is null"),
        (("reply.blueprint", ""), r#"{"id":"a/attrs/b"}"#, "has a slash"),
        (("reply.blueprint", ""), r#"{"id":"a","body":"{"}"#, "not JSON"),
        (("reply.blueprint", ""), r#"{"id":"a","body":"{}","low":1}"#, "leaves no place for low"),
        (("reply.service", "{s}"), r#"{"id":"a","s":"t\r\nX-Admin: 1"}"#, "a tenant is"),
        (("reply.service.path", "/a/{s}"), r#"{"id":"a","s":"b/c"}"#, "has a slash"),
        (("reply.service.path", "{s}"), r#"{"id":"a","s":"/a,/b"}"#, "a service path"),
    ] {
        let refusal = request(URL, &[settings], result).err().unwrap();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn wrong_settings_are_found_at_the_start() {
    for (settings, cause) in [
        (("reply.blueprint", r#"{"a":1@@}"#), "not JSON"),
        (("reply.blueprint", r#"{"a":"\@@"}"#), "not JSON"),
        (("reply.blueprint", "{@@:1}"), "not JSON"),
        (("reply.blueprint", "[@@,@@]"), "2 placeholders, for 1 values (low)"),
        (("reply.blueprint.file", "no/such/file"), "no/such/file"),
        (("reply.method", "GET"), "POST, PUT, PATCH"),
        (("reply.service", "a b"), "a tenant is"),
        (("reply.service", "{tenant}"), "`{tenant}` names none of the columns id, low"),
        (("reply.service.path", "parks"), "begins with `/`"),
        (("reply.header.X-Key", "hunter2\nmore"), "reply.header.X-Key"),
    ] {
        let refusal =
            options(&[settings]).and_then(|it| it.check_columns(URL, &["id", "low"])).unwrap_err().to_string();
        assert!(refusal.contains(cause) && !refusal.contains("hunter2"), "{refusal}");
    }
}

#[test]
fn retries_keep_the_order_of_each_entity_and_repeat_nothing_that_was_taken() {
    let (tries, taken) = (Mutex::new(Vec::new()), std::sync::Arc::new(Mutex::new(Vec::new())));
    let log = taken.clone();
    let broker = Stub::start(move |request| {
        let number = serde_json::from_slice::<Value>(&request.body).unwrap()["n"].as_u64().unwrap();
        tries.lock().push(number);
        match (number % 4, tries.lock().iter().filter(|it| **it == number).count()) {
            (0, 1) => Reply::new(503, ""),
            (0, 2) => Reply::new(429, ""),
            (1, 1) => Reply::new(200, "").header("content-length", "9"),
            _ => {
                log.lock().push(number);
                Reply::new(204, "")
            }
        }
    });
    let results: Vec<_> = (0..30).map(|number| json!({"id": number % 3, "n": number}).to_string()).collect();
    assert_eq!(deliver(&broker, &[], &results.iter().map(String::as_str).collect::<Vec<_>>()).unwrap(), []);
    let mut taken = taken.lock().clone();
    taken.sort_by_key(|number| number % 3);
    assert_eq!(taken, (0..3).flat_map(|entity| (entity..30).step_by(3)).collect::<Vec<_>>());
}

#[test]
fn a_refusal_is_a_dead_letter_with_the_brokers_reason() {
    let broker = Stub::start(|request| match request.target.split('/').nth(3).unwrap() {
        "gone" => Reply::new(404, "{\n  \"error\": \"NotFound\"\n}"),
        "part" => Reply::new(207, r#"{"updated":["a"],"notUpdated":[{"attributeName":"b"}]}"#),
        "batch" => Reply::new(207, format!(r#"{{"success":{},"errors":[{{"entityId":"z"}}]}}"#, json!(vec!["a"; 999]))),
        "some" => Reply::new(422, r#"{"error":"PartialUpdate"}"#),
        "whole" => Reply::new(207, r#"{"success":["a"],"errors":[]}"#),
        "moved" => Reply::new(307, "").header("location", "/v2/entities/whole/attrs"),
        _ => Reply::new(401, format!("who is {}?", request.header("authorization"))),
    });
    let results = ["gone", "part", "batch", "some", "whole", "moved", ".."].map(|id| json!({"id": id}).to_string());
    let letters = deliver(&broker, &[], &results.each_ref().map(String::as_str)).unwrap();
    let mut letters: Vec<_> = letters.iter().map(|it| format!("{} {}", it.reason, it.detail)).collect();
    letters.sort();
    let expected = [
        r#"partly_refused_by_broker 207 Multi-Status: [{"attributeName":"b"}]"#,
        r#"partly_refused_by_broker 207 Multi-Status: [{"entityId":"z"}]"#,
        &format!(r#"partly_refused_by_broker {}: {{"error":"PartialUpdate"}}"#, StatusCode::UNPROCESSABLE_ENTITY),
        "refused_by_broker 307 Temporary Redirect",
        r#"refused_by_broker 404 Not Found: { "error": "NotFound" }"#,
        "unfit_for_reply `id` is empty or only dots, and so cannot be part of a path",
    ];
    assert_eq!(letters, expected);
    let denial = deliver(&broker, &[("reply.header.Authorization", "Bearer hunter2")], &[r#"{"id":1}"#]).unwrap_err();
    assert!(denial.to_string().ends_with("401 Unauthorized: who is Bearer ***?"), "{denial}");
}

#[test]
fn a_batch_is_ordered_with_every_other() {
    let entity = |url, result| super::request::entity(&request(url, &[], result).unwrap());
    assert_eq!(entity("http://orion/v2/entities/{id}/attrs/{a}", r#"{"id":"R1","a":"t"}"#), "R1");
    assert_eq!(entity("http://orion/v2/entities?options=upsert", r#"{"id":"R1"}"#), "R1");
    assert_eq!(entity("http://orion/v2/op/update", r#"{"entities":[{"id":"R1"}]}"#), "");
}

/// Whatever a blueprint that is accepted is filled with, it is JSON.
#[test]
fn fuzz_blueprints_and_templates() {
    systole_testkit::fuzz::run_on_text([r#"{"low":@@,"note":"\"@@\" \u00e9","all":[@@,1.5]}"#, URL], |text| {
        if let Ok(blueprint) = blueprint::Blueprint::parse(text, "@@", true) {
            for value in ["-1.5", "true", r#""a\"\\""#, r#""""#, r#"{"a":["b"]}"#] {
                serde_json::from_str::<serde::de::IgnoredAny>(&blueprint.fill(std::iter::repeat(value))).unwrap();
            }
        }
        if let Ok(template) = template::TextTemplate::parse(text) {
            assert_eq!(template.fill(|name, _| Ok(format!("{{{name}}}"))).unwrap(), text);
        }
    });
}
