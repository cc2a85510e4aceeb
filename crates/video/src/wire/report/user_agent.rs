//! The labels that a user agent gives.

use woothee::parser::Parser;
use woothee::woothee::VALUE_UNKNOWN;

use crate::wire::Label;

/// The label that names the browser. Heartbeats have none.
pub(crate) const BROWSER: &str = "browser";

/// What reports say of a client that is no browser, as they do of heartbeats.
pub(crate) const NO_BROWSER: &str = "non-browser";

/// Calls `label` with the name and the value of each label that can be told.
pub(super) fn describe(user_agent: &str, mut label: impl FnMut(&str, &str)) {
    let Some(found) = Parser::new().parse(user_agent) else { return label(BROWSER, NO_BROWSER) };
    let is_browser = found.browser_type == "browser";
    let system = match found.os {
        // A browser has not told versions of Windows apart since 10.
        windows if windows.starts_with("Windows") => "Windows",
        "iPhone" | "iPad" | "iPod" => "iOS",
        "Mac OSX" => "macOS",
        other => other,
    };
    let platform = match found.category {
        "pc" if is_browser => "web",
        "smartphone" if is_browser => "mobile web",
        _ => system,
    };
    label(BROWSER, if is_browser { found.name } else { NO_BROWSER });
    for (name, value) in [(Label::Platform.name(), platform), (Label::System.name(), system)] {
        if value != VALUE_UNKNOWN {
            label(name, value);
        }
    }
}
