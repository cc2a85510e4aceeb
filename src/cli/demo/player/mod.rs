//! The demo's own page, with a video that reports to the demo's collector.

use std::net::SocketAddr;

use axum::Router;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::routing::get;

use crate::service::ExtraPage;

pub(super) const PATH: &str = "/demo/";

/// The name, type and content of each file that the page loads. `make-clip` makes the video.
const FILES: [(&str, &str, &[u8]); 3] = [
    ("player.js", "text/javascript; charset=utf-8", include_bytes!("player.js")),
    ("player.css", "text/css; charset=utf-8", include_bytes!("player.css")),
    ("pulse.webm", "video/webm", include_bytes!("pulse.webm")),
];

pub(super) fn page(collector: SocketAddr) -> ExtraPage {
    let collector = format!("http://{collector}");
    let policy = format!(
        "default-src 'none'; script-src 'self' {collector}; connect-src 'self' {collector}; style-src 'self'; \
         img-src 'self' data:; media-src blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    );
    let headers = [(CONTENT_TYPE, "text/html; charset=utf-8".to_owned()), (CONTENT_SECURITY_POLICY, policy)];
    let html = include_str!("index.html").replace("{collector}", &collector);
    let mut routes = Router::new().route(PATH, get((headers, html)));
    for (name, media_type, content) in FILES {
        routes = routes.route(&format!("{PATH}{name}"), get(([(CONTENT_TYPE, media_type)], content)));
    }
    ExtraPage { link: r#"<a href="demo/">Play a video</a>"#, routes }
}
