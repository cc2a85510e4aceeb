use super::figures::IntervalFields;
use super::*;

/// Two hours with one viewer on each of two CDNs. `Bad` stalls for a third of 20:10 to 20:25.
fn documents() -> Vec<IntervalFields> {
    let document = |cdn: &str, minute: i64, rbd: u64| IntervalFields {
        start: EVENING + minute * 60_000,
        cdn: cdn.into(),
        attempt: (minute % 30 == 0).into(),
        vst: (minute % 30 == 0).then_some(if minute == 0 { -3 } else { minute * 100 }),
        pd: 60_000 - rbd,
        rbd,
        bits: (60_000 - rbd) * 2500,
        vpf: (cdn == "Bad" && minute == 84).into(),
        ..IntervalFields::default()
    };
    let stall = |minute| if (70..85).contains(&minute) { 20_000 } else { 0 };
    (0..120).flat_map(|minute| [document("Good", minute, 600), document("Bad", minute, stall(minute))]).collect()
}

fn picture(documents: &[IntervalFields]) -> String {
    console::strip_ansi_codes(&picture::draw(&DemoFigures::new(documents, picture::COLUMNS).unwrap())).into_owned()
}

#[test]
fn the_picture_gives_each_cdns_figures_and_finds_the_bad_quarter_hour() {
    let picture = picture(&documents());
    for line in [
        "Viewers (14 March 2025, UTC)",
        "        19:00                         20:00",
        "     Bad │▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁███████▄▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁▁   33.3%",
        "     Bad         4     6.0 s       9.0 s          4.2%    2.5 Mbit/s     25.0%",
        "    Good         4     6.0 s       9.0 s          1.0%    2.5 Mbit/s      0.0%",
        "Worst quarter of an hour: Bad, 20:10 to 20:25",
        "    then  rebuffering 33.3%, start-up      -, bitrate 2.5 Mbit/s",
    ] {
        assert!(picture.lines().any(|drawn| drawn == line), "no line\n{line}\nin\n{picture}");
    }
    assert!(picture.lines().all(|line| line.chars().count() <= 80), "{picture}");
}

#[test]
fn one_document_without_play_can_be_drawn_and_none_cannot() {
    let picture =
        picture(&[IntervalFields { start: EVENING, cdn: "A very long name".into(), ..IntervalFields::default() }]);
    assert!(picture.contains("A very l         0         -"), "{picture}");
    assert!(!picture.contains("Worst") && !picture.contains("NaN"), "{picture}");
    assert!(DemoFigures::new(&[], picture::COLUMNS).is_none());
}

#[test]
fn the_command_keeps_odd_paths_as_text() {
    let expected = "  ./systole backfill \\\n    -D a=b/c \\\n    -D 'd=it'\\''s $${HOME}'";
    assert_eq!(command("./systole", &[("a", "b/c"), ("d", "it's ${HOME}")]), expected);
}
