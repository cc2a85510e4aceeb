use super::*;

const FILE: &str = r#"
// As the Spark job ships it.
config {
  master = "local[*]"
  processingDate = 20201006
  inputFilesPath = "in/TMD_*"${config.processingDate}"*"
  stageFiles { stagePath = "file/", confFile = ${config.stageFiles.stagePath}"own_conf" }
  outputs.outputPath: "out/"
}
"#;

/// The settings of all regimes. `words` are those of -D, and of the environment if they are in upper case.
fn read(file: &str, words: &[&str], through: Option<&str>) -> Result<RcseSettings> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("rcse.conf"), file).unwrap();
    std::fs::write(folder.path().join("site.conf"), FILE).unwrap();
    let pairs = || words.iter().map(|word| word.split_once('=').unwrap());
    let mut layers = Layers::default();
    layers.set("config.file", folder.path().join("rcse.conf").to_str().unwrap(), "-f");
    pairs().filter(|(key, _)| !key.starts_with("CONFIG_")).for_each(|(key, value)| layers.set(key, value, "-D"));
    let environment = |name: &str| pairs().find(|(key, _)| *key == name).map(|(_, value)| value.to_owned());
    RcseSettings::read(&Regime::ALL, through.map(|text| date(text).unwrap()), &layers, &environment, 2)
}

/// Of each day: the date, the input, two stage tables and a daily file.
fn paths(file: &str, words: &[&str], through: Option<&str>) -> Vec<String> {
    let describe = |day: &DaySettings| {
        let (input, uau) = (&day.events.as_ref().unwrap().0, &day.outputs[4]);
        let [conf, client] = [StageTable::Conf, StageTable::Client].map(|table| &day.stage[&table]);
        let text = format!("{} {input} {conf} {client} {}/{}", day.date, uau.folder, uau.name);
        text.replace("cptm_ta_d_rcse_", "").replace("CPTM_TA_X_RCSE_UAU_D_Daily_", "")
    };
    read(file, words, through).unwrap().days.iter().map(describe).collect()
}

fn refusal(file: &str, words: &[&str], through: Option<&str>) -> String {
    let error = read(file, words, through).err().unwrap();
    assert_eq!(error.kind(), systole_core::ErrorKind::Settings);
    error.to_string()
}

#[test]
fn a_file_may_have_braces_a_mark_or_an_include() {
    let forms = [FILE, &format!("# a\n{{{FILE}}}\n# }}\n"), &format!("\u{feff}{}", FILE.replace('\n', "\r\n"))];
    for file in forms.into_iter().chain(["include \"site.conf\" # no line end"]) {
        assert_eq!(paths(file, &[], None), ["2020-10-06 in/TMD_*20201006* file/own_conf file/client out/20201006.csv"]);
    }
}

#[test]
fn derived_keys_follow_the_strongest_source() {
    let defines = ["config.processingDate=20201007", "stageFiles.stagePath=de\"f/"];
    assert_eq!(
        paths(FILE, &defines, None),
        ["2020-10-07 in/TMD_*20201007* de\"f/own_conf de\"f/client out/20201007.csv"]
    );
    let words = ["config.processingDate=20201007", "CONFIG_PROCESSINGDATE=20201008", "CONFIG_STAGEFILES_STAGEPATH=e/"];
    assert_eq!(paths(FILE, &words, None), ["2020-10-08 in/TMD_*20201008* e/own_conf e/client out/20201008.csv"]);
    let words = ["config.stageFiles.confFile=defined", "CONFIG_STAGEFILES_CONFFILE=s3://bucket/conf"];
    assert!(paths(FILE, &words, None)[0].contains(" s3://bucket/conf "));
}

#[test]
fn keys_of_the_users_own_can_be_overridden_too() {
    let file = format!(
        "{FILE}day = 20201006\nconfig {{ base = a, processingDate = ${{day}} }}\n\
         config.stageFiles.stagePath = ${{config.base}}${{?config.site}}/"
    );
    for words in
        [["day=20201007", "CONFIG_BASE=b", "site=2"], ["CONFIG_PROCESSINGDATE=20201007", "base=b", "CONFIG_SITE=2"]]
    {
        assert_eq!(paths(&file, &words, None), ["2020-10-07 in/TMD_*20201007* b2/own_conf b2/client out/20201007.csv"]);
    }
}

#[test]
fn each_day_has_its_own_dead_letters() {
    let line = "deadLetterEndpoint = \"dead/\"${config.processingDate}";
    for (line, words) in [(line, &[][..]), ("", &["deadLetterEndpoint=dead/${config.processingDate}"])] {
        let days = read(&format!("{FILE}{line}"), words, Some("20201007")).unwrap().days;
        assert_eq!(
            Vec::from_iter(days.iter().map(|day| day.dead_letters.to_string())),
            ["dead/20201006", "dead/20201007"]
        );
    }
}

#[test]
fn a_path_that_cannot_follow_the_date_is_refused() {
    let input = format!("{FILE}config.inputFilesPath = \"in/TMD_*20201006*\"");
    let output = format!("{FILE}config.outputs.outputPath = \"out/2020-10-06/\"");
    for (file, words, through) in [
        (input.as_str(), &["CONFIG_PROCESSINGDATE=20201007"][..], None),
        (&output, &["processingDate=20201007"], None),
        (&output, &[], Some("20201007")),
        (FILE, &["processingDate=20201006", "inputFilesPath=in/20201006", "CONFIG_PROCESSINGDATE=20201007"], None),
    ] {
        let error = refusal(file, words, through);
        assert!(error.contains("it is a path of 20201006, but `config.processingDate` is now 20201007"), "{error}");
    }
    assert!(read(&input, &["processingDate=20201007", "inputFilesPath=late/20201006"], None).is_ok());
}

#[test]
fn no_file_is_needed() {
    let expected = ["2020-10-07 x20201007 s/cptm_ta_f_rcse_conf.TMD s/client hdfs://n/o/20201007.csv"];
    let defines = [
        "config.processingDate=20201007",
        "config.inputFilesPath=x${config.processingDate}",
        "config.stageFiles.stagePath=s/",
        "config.outputs.outputPath=hdfs://n/o/",
    ];
    assert_eq!(paths("", &defines, None), expected);
    let variables = [
        "CONFIG_PROCESSINGDATE=20201007",
        "CONFIG_INPUTFILESPATH=x20201007",
        "CONFIG_STAGEFILES_STAGEPATH=s/",
        "CONFIG_OUTPUTS_OUTPUTPATH=hdfs://n/o/",
    ];
    assert_eq!(paths("", &variables, None), expected);
    for (index, key) in ["processingDate", "inputFilesPath", "stagePath", "outputPath"].into_iter().enumerate() {
        let error = refusal("", &[&variables[..index], &variables[index + 1..]].concat(), None);
        assert!(error.contains(&format!("{key}` is not set")), "{error}");
    }
}

#[test]
fn each_day_of_a_range_has_its_own_files() {
    let expected = [
        "2020-12-31 in/TMD_*20201231* file/own_conf file/client out/20201231.csv",
        "2021-01-01 in/TMD_*20210101* file/own_conf file/client out/20210101.csv",
    ];
    assert_eq!(paths(FILE, &["CONFIG_PROCESSINGDATE=20201231"], Some("20210101")), expected);
    let spelled_out = ["config.processingDate=20201231", "config.inputFilesPath=in/TMD_*20201231*"];
    assert_eq!(paths(FILE, &spelled_out, Some("20210101")), expected);
    assert!(refusal(FILE, &["config.inputFilesPath=in/*"], Some("20201007")).contains("must differ from day to day"));
    assert!(refusal(FILE, &[], Some("20201005")).starts_with("--through 20201005: "));
}

#[test]
fn a_bad_value_is_named_with_its_origin() {
    for (word, expected) in [
        ("config.processingDate=20200230", "-D: `config.processingDate` = `20200230`: expected a date as yyyyMMdd"),
        ("CONFIG_MAXDATE=4712-12-31", "CONFIG_MAXDATE: `config.maxDate` = `4712-12-31`: expected a date"),
        ("config.maxDate=", "-D: `config.maxDate` is empty"),
        ("CONFIG_ENCODINGKEY=", "CONFIG_ENCODINGKEY: `config.encodingKey` is empty"),
        ("config.stageFiles.uauFile=file/own_conf", "the table conf is there too"),
        ("config.outputs.outputPath=gs://b/", "expected a path, file://, s3:// or hdfs://"),
        ("config.inputFilesPath=${config.typo}", "config.typo"),
        ("memory.limit.mb=8", "at least 32"),
    ] {
        let error = refusal(FILE, &[word], None);
        assert!(error.contains(expected), "{error}");
    }
    let error = refusal("config {\n  a = 1\n  inputFilesPath = in/*\n  b = 2\n}\n", &[], None);
    assert!(error.contains("rcse.conf:3: not HOCON"), "{error}");
}

#[test]
fn what_is_left_open_is_an_error_and_not_the_end_of_the_file() {
    for rest in ["config.maxDate = \"4712", "config { maxDate = 1", "a = [1", "a = ${b", "a = \"x\nb = \"y\"", "a ="] {
        let error = refusal(&format!("{FILE}{rest}\n"), &[], None);
        assert!(error.contains("not HOCON"), "{rest}: {error}");
    }
    let error = refusal(&format!("{FILE}config.maxDate = \"1\nconfig.encodingKey = 1A2B3C4D5E6F7081\"\n"), &[], None);
    assert!(error.contains("is a `\"` missing?") && !error.contains("1A2B"), "{error}");
}

#[test]
fn a_key_is_read_whatever_it_looks_like_and_never_repeated() {
    for key in ["1A2B3C4D5E6F7081", "0123456789012345", "1234567890123456", "\"12345678901234E5\""] {
        let settings = read(&format!("{FILE}config.encodingKey = {key}"), &[], None).unwrap();
        assert!(matches!(settings.days[0].events, Some((_, Encoding::Key(_)))), "{key}");
    }
    for line in
        ["= 1A2B3C4D5E6F70", "= \"1A2B3C4D5E6F7081", "= [1A2B3C4D5E6F7081]", "= 1A2B3C4D5E6F7081 {}", "1A2B3C4D"]
    {
        let error = refusal(&format!("{FILE}config.encodingKey {line}\n"), &[], None);
        assert!(!error.contains("1A2B"), "{error}");
    }
}

#[test]
fn fuzz_hocon_files() {
    let braced = format!("{{{FILE}config.maxDate = \"4712-12-31\" # the last\na = [1, {{b: ${{?c}}}}]\na += 2}}");
    systole_testkit::fuzz::run_on_text([FILE, &braced], |text| {
        // An include could name any file of this machine.
        if !text.contains("include") {
            let outcome = read(text, &[], None);
            assert!(outcome.err().is_none_or(|error| error.kind() == systole_core::ErrorKind::Settings));
        }
    });
}
