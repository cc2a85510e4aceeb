//! The page at `/`. Its files are built into the binary as they are, so no build needs Node.

use axum::Router;
use axum::http::header;
use axum::routing::get;

use super::Service;

/// The page may load its own files and call its own API. Text that got in as markup could do nothing.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! assets {
    ($($name:literal),* $(,)?) => {
        &[$((concat!("/assets/", $name), include_str!(concat!("page/", $name)))),*]
    };
}

/// Each file's path and text.
const ASSETS: &[(&str, &str)] = assets![
    "api.js",
    "chart.js",
    "dom.js",
    "figures.js",
    "findings.js",
    "flow.js",
    "format.js",
    "icon-alert.svg",
    "icon.svg",
    "incidents.js",
    "layout.css",
    "main.js",
    "theme.css",
    "theme.js",
    "vendor/uplot/LICENSE",
    "vendor/uplot/uPlot.esm.js",
    "vendor/uplot/uPlot.min.css",
    "views/actions.js",
    "views/jobs.js",
    "views/letters.js",
    "views/quality-charts.js",
    "views/quality.js",
    "views/session.js",
    "views/timeline.js",
    "views/verdict.js",
];

/// A page that is served beside the dashboard, which links to it.
pub(crate) struct ExtraPage {
    /// The link, as HTML.
    pub link: &'static str,
    pub routes: Router<Service>,
}

pub(super) fn routes(extra_page: Option<ExtraPage>) -> Router<Service> {
    let ExtraPage { link, routes } = extra_page.unwrap_or_else(|| ExtraPage { link: "", routes: Router::new() });
    let headers = |path| [(header::CONTENT_TYPE, media_type(path)), (header::CONTENT_SECURITY_POLICY, POLICY)];
    let index = include_str!("page/index.html").replace("<!-- extra page -->", link);
    let routes = routes.route("/", get((headers("/"), index)));
    ASSETS.iter().fold(routes, |routes, &(path, text)| routes.route(path, get((headers(path), text))))
}

fn media_type(path: &str) -> &'static str {
    match path.rsplit('.').next() {
        Some("/") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    }
}
