//! `systole demo`, as a newcomer runs it.

use std::fs;
use std::process::Command;

use crate::support::job::Results;
use crate::support::{Sandbox, files, records};

#[test]
fn the_demo_shows_the_evening_and_finds_its_bad_quarter_hour() {
    let sandbox = Sandbox::new();
    let outcome = sandbox.run(&["demo", "--sessions", "600"]).succeeds();
    let text = &outcome.stdout;
    for part in ["Viewers (", "Start-up time (", "Rebuffering (", "Boreal, 21:00 to 21:15", "systole-demo/intervals"] {
        assert!(text.contains(part), "no `{part}` in\n{text}");
    }
    // The command begins with the binary's path, which may be of any length.
    let before_command = text.lines().take_while(|line| !line.ends_with('\\'));
    assert!(before_command.map(|line| line.chars().count()).max() <= Some(80) && !text.contains('\x1b'), "{text}");
    assert_eq!(records(sandbox.path("systole-demo/reports")).len(), 600);
    assert!(!records(sandbox.path("systole-demo/dead-letters")).is_empty());
}

#[test]
fn the_command_that_it_prints_and_a_second_demo_give_the_same_documents() {
    let (sandbox, name) = (Sandbox::new(), "it's a ${demo}");
    let (intervals, notes) = (sandbox.path(name).join("intervals"), sandbox.path(name).join("notes"));
    let demo = || sandbox.run(&["demo", "--sessions", "30", "--dir", name]).succeeds().stdout;
    let text = demo();
    let first = Results::read(&intervals);

    fs::remove_dir_all(&intervals).unwrap();
    let command = text.rsplit("\n\n").next().unwrap();
    let shell = Command::new("sh").current_dir(sandbox.path("")).args(["-c", command]).output().unwrap();
    assert!(shell.status.success(), "{}", String::from_utf8_lossy(&shell.stderr));
    Results::read(&intervals).assert_equal(&first, command);

    fs::write(&notes, "mine").unwrap();
    demo();
    Results::read(&intervals).assert_equal(&first, "second demo");
    assert_eq!(fs::read_to_string(notes).unwrap(), "mine");
}

#[test]
fn a_folder_that_is_not_its_own_is_left_alone() {
    let sandbox = Sandbox::new();
    sandbox.write("systole-demo/archive/precious", "data");
    sandbox.run(&["demo"]).fails(2, &["systole-demo holds files that the demo did not make", "--dir"]);
    assert_eq!(files(sandbox.path("")), [sandbox.path("systole-demo/archive/precious")]);
}
