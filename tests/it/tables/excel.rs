//! The case's files as spreadsheets save them.

use super::*;
use crate::support::job::gzip;

/// The same records, written with another separator.
fn separated(text: &str, separator: u8, style: csv::QuoteStyle) -> String {
    let mut out = csv::WriterBuilder::new().delimiter(separator).quote_style(style).from_writer(Vec::new());
    let mut file = csv::ReaderBuilder::new().has_headers(false).from_reader(text.as_bytes());
    file.records().for_each(|record| out.write_record(&record.unwrap()).unwrap());
    String::from_utf8(out.into_inner().unwrap()).unwrap()
}

fn with(text: &str, separator: u8) -> String {
    separated(text, separator, csv::QuoteStyle::Necessary)
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn western(text: &str) -> Vec<u8> {
    encoding_rs::WINDOWS_1252.encode(text).0.into_owned()
}

type Form = fn(&str) -> Vec<u8>;

const FORMS: [(&str, Form); 15] = [
    ("mark", |text| format!("\u{feff}{text}").into()),
    ("crlf", |text| text.replace('\n', "\r\n").into()),
    ("cr", |text| text.replace('\n', "\r").into()),
    ("unended", |text| text.trim_end().into()),
    ("unicode-text", |text| utf16(&format!("\u{feff}{}", with(text, b'\t').replace('\n', "\r\n")), u16::to_le_bytes)),
    ("big-endian", |text| utf16(text, u16::to_be_bytes)),
    ("western", |text| western(&with(text, b';').replace('\n', "\r\n"))),
    ("quoted", |text| separated(text, b',', csv::QuoteStyle::Always).into()),
    ("sep-line", |text| format!("sep=|\n{}", with(text, b'|')).into()),
    ("empty-rows", |text| format!("\n{},,,,\n", text.replace('\n', "\n,,,,\n\n")).into()),
    ("title", |text| format!("Assets, by site\n\n{text}").into()),
    ("padded-title", |text| format!("Assets;;;;\nAs of today;;;;\n;;;;\n{}", with(text, b';')).into()),
    ("empty-columns", |text| text.replace('\n', ",,\n").into()),
    ("margin", |text| text.lines().flat_map(|line| [",", line, "\n"]).collect::<String>().into()),
    ("gzip", |text| gzip(text)),
];

#[test]
fn every_form_gives_the_table_of_the_clean_files() {
    let sandbox = sandbox();
    for (name, form) in FORMS {
        for day in DAYS {
            sandbox.write(
                &format!("{name}/{}", input(day)),
                form(&fs::read_to_string(sandbox.path(&input(day))).unwrap()),
            );
        }
        sandbox.write(&format!("{name}/input/~$assets.xlsx"), "lock");
        eprintln!("{name}");
        load(&sandbox, name, &format!("{DELTA} -DtargetEndpoint=t-{name}")).succeeds();
        assert_history(&rows(&sandbox, &format!("history t-{name} --audit")));
        assert_eq!(counts(&sandbox), [41, 15, 9, 7, 13, 3, 1]);
    }
}

#[test]
fn what_is_ambiguous_names_the_setting_that_settles_it() {
    let sandbox = Sandbox::new();
    let cases: [(&[u8], &str, &str, &str); 6] = [
        (b"a;b,c\n1;2,5\n", "-Dmode=full", "separator=;", "a,b_c\n1,\"2,5\"\n"),
        (b"Assets\na,b\n1,2\n", "-Dmode=full", "header_line=2", "a,b\n1,2\n"),
        (b"x,y\na,b\n1,2\n", "-Dmode=delta -Dkeys=a", "header_line=2", "a,b\n1,2\n"),
        (b"1,x,,\na,b,c,d\n2,y,,\n", "-Dmode=delta -Dkeys=a", "header_line=2", "a,b,c,d\n2,y,,\n"),
        (b"a,b\n1,\xc3\xa9\n2,\xe9\n", "-Dmode=delta -Dkeys=a", "encoding=windows-1252", "a,b\n1,Ã©\n2,é\n"),
        (b"Assets,,\na,b,c\n1,2,3\n", "-Dmode=full", "header_line=2", "a,b,c\n1,2,3\n"),
    ];
    for (number, (bytes, rules, setting, current)) in cases.into_iter().enumerate() {
        sandbox.write("a_20240101.csv", bytes);
        let rules = format!("{rules} -DtargetEndpoint=t{number}");
        load(&sandbox, "a_20240101.csv", &rules).fails(1, &["a_20240101.csv", setting.split('=').next().unwrap()]);
        assert!(files(sandbox.path(&format!("t{number}"))).is_empty());
        load(&sandbox, "a_20240101.csv", &format!("{rules} -D{setting}")).succeeds();
        assert_eq!(table(&sandbox, &format!("current t{number}")), current);
    }
}

#[test]
fn a_code_page_is_guessed_and_named() {
    let sandbox = Sandbox::new();
    for (encoding, text) in
        [(encoding_rs::WINDOWS_1251, "a,b\n1,Москва\n"), (encoding_rs::WINDOWS_1250, "a,b\n1,Łódź\n2,Gdańsk\n")]
    {
        let name = encoding.name();
        sandbox.write("a_20240101.csv", encoding.encode(text).0);
        let log =
            load(&sandbox, "a_20240101.csv", &format!("-Dmode=delta -Dkeys=a -DtargetEndpoint={name}")).succeeds();
        assert!(log.stderr.contains(&format!("is read as {name}")), "{}", log.stderr);
        assert_eq!(table(&sandbox, &format!("current {name}")), text);
    }
}

#[test]
fn a_change_of_encoding_replaces_no_record() {
    let sandbox = Sandbox::new();
    let more = "-Dmode=delta -Dkeys=town";
    sandbox.write("20240101.csv", b"town,n\nLogro\xf1o,1\n");
    load(&sandbox, "20240101.csv", more).succeeds();
    sandbox.write("20240102.csv", "town,n\nLogroño,1\n");
    load(&sandbox, "20240102.csv", "-Dencoding=windows-1252").succeeds();
    sandbox.write("20240103.csv", b"town,n\nLogro\x96o,1\n");
    load(&sandbox, "20240103.csv", "").fails(1, &["like `*******` and insert one like `*****–*`", "`encoding`"]);
    load(&sandbox, "20240103.csv", "-Dencoding=macintosh").succeeds();
    assert_eq!(pick(&rows(&sandbox, "loads t"), "UNCHANGED_COUNT"), ["0", "1", "1"]);
}

#[test]
fn a_folder_may_have_more_files_to_decode_than_are_usually_open() {
    let sandbox = Sandbox::new();
    (0..100).for_each(|part| sandbox.write(&format!("in/20240101-{part}.gz"), gzip(format!("id\n{part}\n"))));
    let line = r#"ulimit -Sn 64 && exec "$0" load -DsourceEndpoint=in -DtargetEndpoint=t -Dmode=full"#;
    let mut shell = Command::new("/bin/sh");
    shell.current_dir(sandbox.path("")).env_clear().args(["-c", line, env!("CARGO_BIN_EXE_systole")]);
    let output = shell.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(rows(&sandbox, "current t").len(), 100);
}
