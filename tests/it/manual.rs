//! Completions, manual pages and the lists of properties, which all come from the definitions.

use std::fs;
use std::process::Command;

use crate::support::{Sandbox, repository, words};

#[test]
fn bash_completes_commands_and_flags_and_other_shells_have_a_script() {
    let sandbox = Sandbox::new();
    sandbox.write("completions", sandbox.run(&["completions", "bash"]).succeeds().stdout);
    for (typed, completed) in [("systole back", "backfill\n"), ("systole stats --dr", "--drain\n")] {
        let script = format!(
            "source ./completions; COMP_WORDS=({typed}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             _systole systole ${{COMP_WORDS[COMP_CWORD]}} ${{COMP_WORDS[COMP_CWORD - 1]}}; echo ${{COMPREPLY[@]}}"
        );
        let output = Command::new("bash").args(["-c", &script]).current_dir(sandbox.path("")).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), completed, "{output:?}");
    }
    for shell in ["zsh", "fish", "elvish", "powershell"] {
        assert!(sandbox.run(&["completions", shell]).succeeds().stdout.contains("start-date"), "{shell}");
    }
}

#[test]
fn each_command_has_a_page_with_its_flags_and_properties() {
    let sandbox = Sandbox::new();
    sandbox.run(&["manual", "man/man1"]).succeeds();
    let page = |name| fs::read_to_string(sandbox.path(&format!("man/man1/{name}.1"))).unwrap().replace("\\-", "-");
    assert!(page("systole").contains("systole-backfill(1)") && page("systole-state-show").contains("SID@VID"));
    let backfill = page("systole-backfill");
    for text in ["--start-date", ".nf\nExamples:", "sessionTTL", "[default: 504]"] {
        assert!(backfill.contains(text), "{text} is not in {backfill}");
    }
    sandbox.write("file", "");
    sandbox.run(&["manual", "file"]).fails(1, &["cannot write to file"]);
}

/// The heartbeat commands and `sql` have such a test beside their definitions.
#[test]
fn the_docs_have_every_property_of_the_other_commands_with_its_default() {
    let mut commands =
        vec![("taxi", "taxi"), ("serve", "service"), ("ngsi subscribe", "ngsi"), ("collect", "collector")];
    if cfg!(feature = "sql") {
        commands.extend([("load", "tables"), ("table import", "tables")]);
    }
    for (command, page) in commands {
        let docs = [page, "settings"]
            .map(|page| fs::read_to_string(repository(&format!("docs/reference/{page}.md"))).unwrap());
        let help = Sandbox::new().run(&words(&format!("{command} --help"))).succeeds().stdout;
        let (_, list) = help.split_once("Properties, for the file").unwrap();
        let list = list.replace("\n          ", " ");
        let entries: Vec<_> = list.split("\n  ").skip(1).collect();
        assert!(entries.len() > 5, "{list}");
        for entry in entries {
            let (entry, name) = (words(entry).join(" "), words(entry)[0].trim_end_matches('*'));
            let default = entry.split_once("[default: ").and_then(|(_, rest)| rest.split(']').next());
            let mut rows = docs.iter().flat_map(|text| text.lines()).filter(|row| row.contains(&format!("`{name}")));
            assert!(rows.any(|row| default.is_none_or(|it| row.contains(it))), "docs/reference/{page}.md: {entry}");
        }
    }
}
