//! Keeps a run from writing where the next one would read.

use std::path::Path;

use systole_config::endpoint::{Endpoint, Location, resolve};
use systole_core::{Error, Result};

/// Fails if this run or the next would take this run's output for input.
///
/// Each input comes with its name in words, and each target with its key. Of a folder only
/// `prefixes` are read, unless there are none.
pub fn refuse(inputs: &[(String, Endpoint)], prefixes: &[String], targets: &[(&str, Endpoint)]) -> Result<()> {
    for ((what, input), (key, target)) in inputs.iter().flat_map(|input| targets.iter().map(move |it| (input, it))) {
        match (input, target) {
            (Endpoint::Files(root), Endpoint::Files(folder)) if is_read(&resolve(root), prefixes, &resolve(folder)) => {
                return Err(Error::settings(format!(
                    "`{key}` ({folder}) lies inside {what} ({root}), where the next run would read it; choose a \
                     folder outside, or a subfolder whose name begins with _"
                )));
            }
            (Endpoint::Files(_), _) => {}
            _ if input == target => {
                return Err(Error::settings(format!(
                    "`{key}` ({target}) is also {what}, so the job would read it back"
                )));
            }
            _ => {}
        }
    }
    Ok(())
}

/// Whether reading `prefixes` of `source` takes in the files of `folder`.
fn is_read(source: &Location, prefixes: &[String], folder: &Location) -> bool {
    let inside = match (source, folder) {
        (Location::Local(source), Location::Local(folder)) => folder.strip_prefix(source).ok(),
        (Location::S3 { bucket, key: source }, Location::S3 { bucket: other, key }) if bucket == other => {
            Path::new(key).strip_prefix(source).ok()
        }
        _ => None,
    };
    inside.is_some_and(|inside| {
        let path = format!("{}/", inside.display());
        let hidden = path.split('/').any(|name| name.starts_with(['.', '_']));
        !hidden && (prefixes.is_empty() || prefixes.iter().any(|prefix| path.starts_with(prefix)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_rerun_would_read_counts() {
        for root in ["/no/such/", "s3://bucket/"] {
            let place = |path: &str| resolve(&format!("{root}{path}").parse().unwrap());
            for (folder, prefix, read) in [
                ("in", None, true),
                ("in/out", None, true),
                ("in/_out/intervals", None, false),
                ("input", None, false),
                ("", None, false),
                ("in/out", Some("day=24/"), false),
                ("in/day=24", Some("day=24/"), true),
            ] {
                let prefixes = Vec::from_iter(prefix.map(String::from));
                assert_eq!(is_read(&place("in"), &prefixes, &place(folder)), read, "{root}{folder} {prefix:?}");
            }
        }
    }

    #[test]
    fn links_and_dots_hide_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let place = |path: &str| resolve(&Location::Local(folder.path().join(path)));
        std::fs::create_dir(folder.path().join("in")).unwrap();
        std::os::unix::fs::symlink("in", folder.path().join("link")).unwrap();
        assert_eq!(place("new/../link/./out"), place("in/out"));
    }
}
