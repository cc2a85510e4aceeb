//! The manual: the example that opens each page runs, and every link leads somewhere.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use regex::{Captures, Regex};

use crate::support::servers::free_port;
use crate::support::streams::Kafka;
use crate::support::{Running, Sandbox, files, repository};

/// The pages whose examples need the feature `sql`.
const NEED_SQL: [&str; 7] = [
    "how-to/cluster.md",
    "how-to/fiware.md",
    "how-to/load.md",
    "reference/ngsi.md",
    "reference/rcse.md",
    "reference/sql.md",
    "reference/tables.md",
];

/// An example that names this broker gets a real one, with a topic `heartbeats` of four partitions.
const BROKER: &str = "kafka://127.0.0.1:9092/heartbeats";

struct Example {
    script: String,
    output: String,
}

/// The first code block of a page, if it is a script above the first section, with its output right below.
fn opening_example(page: &str) -> Option<Example> {
    let (introduction, rest) = page.split_once("```")?;
    if introduction.contains("\n## ") {
        return None;
    }
    let (script, rest) = rest.strip_prefix("sh\n")?.split_once("```")?;
    let (output, _) = rest.strip_prefix("\n\n```text\n")?.split_once("```")?;
    Some(Example { script: script.to_owned(), output: output.to_owned() })
}

/// Replaces each port that the examples listen on with a free one.
fn with_free_ports(script: &str) -> String {
    let usual_ports = Regex::new(r"\b(8061|8062|8081|8082|50050)\b").unwrap();
    let mut chosen = BTreeMap::new();
    let replace = |port: &Captures| chosen.entry(port[0].to_owned()).or_insert_with(free_port).to_string();
    usual_ports.replace_all(script, replace).into_owned()
}

/// Kills what a script has left running, also when its test panics.
struct ProcessGroup(u32);

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        // SAFETY: `kill` takes no pointer, and the group was made for the script alone.
        unsafe { libc::kill(-(self.0 as i32), libc::SIGKILL) };
    }
}

/// Runs a page's example in an empty folder, as `docs/README.md` tells readers to.
fn check_example(page: &Path) -> Result<(), String> {
    let example = opening_example(&fs::read_to_string(page).unwrap())
        .ok_or("the page does not open with an `sh` block and a `text` block of its output")?;
    let mut script = with_free_ports(&example.script);
    let kafka = script.contains(BROKER).then(|| Kafka::with_topics(&["heartbeats"], 4));
    if let Some(kafka) = &kafka {
        script = script.replace(BROKER, &kafka.endpoint("heartbeats"));
    }

    let programs = Path::new(env!("CARGO_BIN_EXE_systole")).parent().unwrap().display();
    let sandbox = Sandbox::new()
        .program("bash")
        .env("PATH", &format!("{programs}:{programs}/examples:{}", std::env::var("PATH").unwrap()))
        .env("REPO", env!("CARGO_MANIFEST_DIR"));
    let mut bash = sandbox.command();
    bash.env("TMPDIR", sandbox.path(""));
    let running = Running::start(bash.args(["-euo", "pipefail", "-c", &script]).process_group(0));
    let _group = ProcessGroup(running.id());
    let outcome = running.wait();

    if outcome.code == Some(0) && outcome.stdout == example.output {
        return Ok(());
    }
    Err(format!(
        "exit code {:?}\n-- the page shows:\n{}-- it printed:\n{}-- its log:\n{}",
        outcome.code, example.output, outcome.stdout, outcome.stderr
    ))
}

fn failed_examples(pages: &[PathBuf]) -> Vec<String> {
    let mut failures = Vec::new();
    for page in pages {
        // This names the page if its example hangs.
        println!("running the example of {}", page.display());
        if let Err(failure) = check_example(page) {
            failures.push(format!("{}: {failure}", page.display()));
        }
    }
    failures
}

/// The Markdown files at or below a path of the repository.
fn markdown_files(path: &str) -> Vec<PathBuf> {
    let is_markdown = |file: &PathBuf| file.extension().is_some_and(|extension| extension == "md");
    files(repository(path)).into_iter().filter(is_markdown).collect()
}

#[test]
fn each_page_opens_with_an_example_that_prints_what_it_shows() {
    let mut pages = markdown_files("docs");
    pages.retain(|page| !page.ends_with("docs/README.md"));
    if !cfg!(feature = "sql") {
        pages.retain(|page| !NEED_SQL.iter().any(|name| page.ends_with(name)));
    }
    assert!(pages.len() > 20, "{pages:?}");

    // The examples spend much of their time waiting for servers, so a few run side by side.
    let failures: Vec<String> = std::thread::scope(|scope| {
        let shares = pages.chunks(pages.len().div_ceil(4));
        let threads: Vec<_> = shares.map(|share| scope.spawn(move || failed_examples(share))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// A Markdown file without its code blocks.
fn prose(file: &Path) -> String {
    fs::read_to_string(file).unwrap().split("```").step_by(2).collect()
}

/// The anchors that GitHub gives the headings of a file.
fn anchors(file: &Path) -> BTreeSet<String> {
    let anchor = |heading: &str| {
        let mut title = heading.trim_start_matches('#').trim().to_lowercase();
        title.retain(|c| c.is_alphanumeric() || matches!(c, ' ' | '-' | '_'));
        title.replace(' ', "-")
    };
    prose(file).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

/// The targets of a file's links and images, except those on the web.
fn relative_links(file: &Path) -> Vec<String> {
    let link = Regex::new(r"\]\(([^)\s]+)\)").unwrap();
    let text = prose(file);
    link.captures_iter(&text).map(|found| found[1].to_owned()).filter(|target| !target.contains("://")).collect()
}

fn resolves(file: &Path, link: &str) -> bool {
    let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if path.is_empty() { file.to_owned() } else { file.parent().unwrap().join(path) };
    target.exists() && (anchor.is_empty() || anchors(&target).contains(anchor))
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let mut broken = Vec::new();
    for file in ["README.md", "CHANGELOG.md", "docs", "benches", "tests/cases"].into_iter().flat_map(markdown_files) {
        for link in relative_links(&file) {
            if !resolves(&file, &link) {
                broken.push(format!("{}: {link}", file.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{}", broken.join("\n"));
}

#[test]
fn the_index_lists_every_page() {
    let index = repository("docs/README.md");
    let mut listed: BTreeSet<_> = relative_links(&index).iter().map(|link| repository("docs").join(link)).collect();
    listed.insert(index);
    assert_eq!(listed, markdown_files("docs").into_iter().collect());
}

#[test]
fn every_page_that_the_source_names_exists() {
    let page = Regex::new(r"\bdocs/[\w/-]+\.md").unwrap();
    let mut missing = Vec::new();
    for folder in ["conf", "crates", "docker", "examples", "scripts", "src", "tests/it"] {
        for file in files(repository(folder)) {
            if file.iter().any(|part| part == "__pycache__") {
                continue;
            }
            let bytes = fs::read(&file).unwrap();
            for name in page.find_iter(&String::from_utf8_lossy(&bytes)) {
                if !repository(name.as_str()).exists() {
                    missing.push(format!("{}: {}", file.display(), name.as_str()));
                }
            }
        }
    }
    assert!(missing.is_empty(), "{}", missing.join("\n"));
}
