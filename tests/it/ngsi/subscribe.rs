//! `systole ngsi subscribe`.

use serde_json::json;

use super::{room, subscribe};
use crate::support::broker::Broker;
use crate::support::stub::{Reply, Stub};
use crate::support::{Sandbox, words};

#[test]
fn it_finds_its_own_on_any_page_and_brings_it_in_line() {
    for api in ["/v2", "/ngsi-ld/v1/"] {
        let broker = Broker::start();
        let before =
            ["subscription.watch=a, b", "subscription.q=a>1", "subscription.expires=2140-01-01T01:00:00+01:00"];
        subscribe(&broker, api, 1, &[]).succeeds();
        let other = broker.state().subscriptions[0].clone();
        broker.state().subscriptions = vec![other; 250];
        let created = subscribe(&broker, api, 2, &before).succeeds();
        let document = broker.state().subscriptions[250].document.clone();
        assert_eq!(created.stdout.trim(), document["id"]);
        let trigger = match api {
            "/v2" => ["/subject/condition/attrs", "/subject/condition/expression/q", "/expires"],
            _ => ["/watchedAttributes", "/q", "/expiresAt"],
        };
        let written = json!(trigger.map(|path| document.pointer(path)));
        assert_eq!(written, json!([["a", "b"], "a>1", "2140-01-01T00:00:00.000Z"]));

        assert!(subscribe(&broker, api, 2, &before).succeeds().stderr.contains("found the subscription"));
        assert_eq!(subscribe(&broker, api, 2, &["ngsi.token=hunter2"]).succeeds().stdout, created.stdout);
        let all = broker.state().subscriptions.clone();
        assert_eq!((all.len(), trigger.map(|path| all[250].document.pointer(path))), (251, [None; 3]));
        assert!(all[250].document.to_string().contains("Bearer hunter2"));

        assert_ne!(subscribe(&broker, api, 2, &["subscription.type=Car"]).succeeds().stdout, created.stdout);
        assert_eq!(broker.state().subscriptions.len(), 252);
    }
}

#[test]
fn another_service_path_leaves_one_subscription() {
    let broker = Broker::start();
    let paths_after = |path: &str| {
        subscribe(&broker, "/v2", 1, &[&format!("subscription.service.path={path}")]).succeeds();
        Vec::from_iter(broker.state().subscriptions.iter().map(|it| it.service_path.clone()))
    };
    for (path, stored) in [("/a", "/a"), ("/b/#", "/b/#"), ("", "/#"), ("/a", "/a"), ("/#", "/#"), ("/a", "/a")] {
        assert_eq!(paths_after(path), [stored]);
    }
    assert_eq!(broker.state().subscriptions[0].document["id"], format!("{:024x}", 0));

    let mut left_over = broker.state().subscriptions[0].clone();
    left_over.document["id"] = json!("older");
    left_over.service_path = "/old".into();
    broker.state().subscriptions.insert(0, left_over);
    assert_eq!(paths_after("/a"), ["/a"]);

    broker.state().keeps_service_paths = true;
    assert_eq!(paths_after("/c"), ["/c"]);
}

#[test]
fn it_revives_what_the_broker_has_stopped() {
    let (broker, receiver) = (Broker::start(), Stub::start(|_| Reply::new(200, "")));
    for api in ["/ngsi-ld", ""] {
        subscribe(&broker, api, receiver.port, &[]).succeeds();
    }
    // Orion-LD takes no 200 whose `content-length` is in lower case.
    (0..5).for_each(|step| broker.measure("city", room("urn:room:1", step.into())));
    assert_eq!(receiver.requests().len(), 3 + 5);
    broker.state().subscriptions[1].document["status"] = json!("inactive");
    for api in ["/ngsi-ld", ""] {
        assert!(subscribe(&broker, api, receiver.port, &[]).succeeds().stderr.contains("revived"));
    }
    broker.measure("city", room("urn:room:1", 9.0));
    assert_eq!(receiver.requests().len(), 3 + 5 + 2);
}

#[test]
fn it_takes_the_jobs_own_file() {
    let (broker, sandbox) = (Broker::start(), Sandbox::new());
    let properties = json!({"sourceEndpoint": "ngsi://0.0.0.0:8061", "query": "SELECT 1", "subscription.typ": "Room",
        "subscription.broker": broker.stub.url(), "subscription.url": "http://127.0.0.1:1/in?a=b"});
    sandbox.write("job.json", json!([{"PropertyGroupId": "Rooms", "PropertyMap": properties}]).to_string());
    let log = sandbox.run(&words("ngsi subscribe -f job.json")).succeeds().stderr;
    assert!(log.contains("did you mean `subscription.type`") && !log.contains("query"), "{log}");
    assert_eq!(broker.state().subscriptions[0].document["subject"], json!({"entities": [{"idPattern": ".*"}]}));
}

#[test]
fn it_says_what_is_wrong() {
    let broker = Broker::start();
    for (api, setting, code, message) in [
        ("", "sourceEndpoint=ngsi://0.0.0.0:8061", 2, "`subscription.url` is not set"),
        ("/ngsi-ld/v1", "subscription.type=", 2, "NGSI-LD needs the type"),
        ("", "ngsi.format=concise", 2, "only NGSI-LD"),
        ("", "ngsi.format=values", 2, "`ngsi.attrs`"),
        ("", "subscription.expires=soon", 2, "expected a time"),
        ("", "subscription.expires=2020-01-01T00:00:00Z", 2, "that time has passed"),
        ("", "subscription.service=a b", 2, "a tenant is"),
        ("", "subscription.description=(rooms)", 1, "400 Bad Request"),
        ("/orion", "subscription.id=R1", 1, "service not found"),
    ] {
        subscribe(&broker, api, 1, &[setting]).fails(code, &[message]);
    }
    assert!(broker.state().subscriptions.is_empty());
}
