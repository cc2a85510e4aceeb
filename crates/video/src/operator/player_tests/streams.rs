//! Reports on a stream, against the same in a replay.

use fastrand::Rng;
use systole_runtime::{Format, Parts, Record};

use super::captures::Capture;
use super::*;
use crate::wire::Wire;

/// A session of anything that players say, in any order, with lost reports and silences.
fn random_session(rng: &mut Rng) -> Vec<String> {
    let mut time = 0;
    let line = |_| {
        time += rng.choice([0, 5, 300, 2000, 2000, 30_000, 30_000, 30_000, 100_000, 250_000]).unwrap();
        let event = rng.choice("ps ps ps ps ps t t t t e rr bc as ae abs abe b".split(' ').collect::<Vec<_>>());
        let state = rng.choice("p p p p p r r s d k a a e f q x".split(' ').collect::<Vec<_>>());
        let more = [r#"cid="a""#, r#"cid="b""#, "sn=0", "sn=9", "msd=700", r#"ec=("x")"#, r#"h="h1""#, r#"h="h2""#];
        let more = more.get(rng.usize(..24)).unwrap_or(&"br=100");
        (time, format!("e={},sta={},{more}", event.unwrap(), state.unwrap()))
    };
    let lines: Vec<_> = (0..25).map(line).collect();
    reports(&lines.iter().map(|(time, keys)| (*time, keys.as_str())).collect::<Vec<_>>())
}

/// Feeds a stream with flushes and restarts. `pause` is the wall-clock time between two reports.
fn stream(texts: &[String], pause: i64, rng: &mut Rng) -> Run {
    let mut live = Run::new(rules(), true);
    for (text, now) in texts.iter().zip((0..).map(|index| START + index * pause)) {
        live.context.set_clock(now);
        live.key.advance(0);
        live.key.record(text, START);
        match rng.u8(..4) {
            0 => live.key.restart(),
            1 => {}
            _ => live.key.flush(),
        }
    }
    live.key.advance(i64::MAX);
    live
}

pub(super) fn results(run: &Run) -> (Vec<Value>, Vec<Value>, [u64; 2]) {
    let mut documents = run.documents().concat();
    for document in &mut documents {
        document.as_object_mut().unwrap().remove("lastupdatets");
    }
    (documents, run.reports(), ["accepted", "duplicates"].map(|name| run.count(name)))
}

#[test]
fn real_players_come_out_as_in_a_replay_in_any_order_and_with_repeats() {
    let mut rng = Rng::with_seed(1);
    for capture in Capture::all() {
        for (session, round) in capture.sessions.iter().flat_map(|it| (0..4).map(move |round| (it, round))) {
            let mut texts = session.clone();
            texts.extend(rng.choose_multiple(session.iter().cloned(), 3));
            if round > 0 {
                rng.shuffle(&mut texts);
            }
            let replay = Run::replay(rules(), &texts);
            assert_eq!(results(&stream(&texts, 100, &mut rng)), results(&replay), "{} {round}", capture.name);
            assert_eq!(replay.writes(), replay.documents()[0].len(), "a replay writes a document once");
        }
    }
}

/// However long a report is held up, a stream has the replay's documents, and no other that counts.
#[test]
fn any_reports_come_out_as_in_a_replay_but_for_retracted_documents() {
    let mut retracted = 0;
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let mut texts = random_session(&mut rng);
        let expected = results(&Run::replay(rules(), &texts));
        if seed % 2 > 0 {
            rng.shuffle(&mut texts);
        }
        let mut live = results(&stream(&texts, MINUTE, &mut rng));
        retracted += live.0.extract_if(.., |document| document["retracted"] == 1).count();
        for (live, expected) in live.0.iter().zip(&expected.0) {
            assert_eq!(live.to_string(), expected.to_string(), "seed {seed}");
        }
        assert_eq!(live, expected, "seed {seed}");
    }
    assert!(retracted > 0);
}

#[test]
fn in_an_index_a_stream_outranks_a_replay_of_the_reports_so_far_and_a_replay_of_all_replaces_it() {
    for seed in 0..100 {
        let mut rng = Rng::with_seed(seed);
        let mut texts = random_session(&mut rng);
        if seed % 2 > 0 {
            rng.shuffle(&mut texts);
        }
        let (live, context) = (stream(&texts, MINUTE, &mut rng), format!("seed {seed}"));
        live.assert_outranks(&Run::replay(rules(), &texts[..rng.usize(..texts.len())]), &context);
        Run::replay(rules(), &texts).assert_replaces(&live, &context);
    }
}

#[test]
fn a_stream_writes_only_what_has_changed_and_waits_a_little_for_a_missing_report() {
    let playing = (1..8).map(|tick| (tick * 30_000, "e=t,sta=p"));
    let lines = [(0, "e=ps,sta=s"), (1000, "e=ps,sta=p")].into_iter().chain(playing);
    let texts = reports(&lines.chain([(215_000, "e=ps,sta=e"), (240_000, "e=t,sta=e")]).collect::<Vec<_>>());
    let mut run = Run::new(rules(), true);
    let mut writes_after = |texts: &[String], now: i64| {
        let before = run.writes();
        run.context.set_clock(now);
        run.key.advance(0);
        texts.iter().for_each(|text| run.key.record(text, START));
        run.key.flush();
        run.writes() - before
    };
    assert_eq!(writes_after(&texts[..6], START), 3);
    let with_other_query = [edit(&texts[6], |it| it["labels"] = json!({"unused": "1"}))];
    assert_eq!(writes_after(&with_other_query, START), 2);
    assert_eq!(writes_after(&with_other_query, START), 0);
    assert_eq!(writes_after(&texts[8..10], START), 0);
    assert_eq!(writes_after(&[], START + 10_000), 2);
    assert_eq!(writes_after(&texts[10..], START + 10_000), 0);
}

#[test]
fn a_view_closes_while_its_page_stays_open_and_later_copies_are_late() {
    let ended = [(0, "e=ps,sta=s"), (1000, "e=ps,sta=p"), (5000, "e=ps,sta=e")];
    let lines: Vec<_> = ended.into_iter().chain(ticks(5000, "e=t,sta=e")).collect();
    let (texts, mut run) = (reports(&lines), Run::new(rules(), true));
    for (text, (time, _)) in texts.iter().zip(&lines) {
        run.key.advance(START + time - rules().lag);
        run.key.record(text, START + time);
    }
    assert_eq!(run.reports().len(), 1);
    run.key.record(&texts[1], START + 11 * MINUTE);
    run.key.advance(i64::MAX);
    assert_eq!(results(&run).0, results(&Run::replay(rules(), &texts)).0);
    assert_eq!((run.reports().len(), run.dead_letters()), (1, vec![["late".into(), texts[1].clone()]]));
}

/// Each line is a report of one session. Nothing may panic, and a restart must change nothing.
#[test]
fn fuzz_player_sessions() {
    let examples = (0..8).map(|seed| random_session(&mut Rng::with_seed(seed)).join("\n"));
    let mut runs = [(); 2].map(|()| Run::new(rules(), true));
    systole_testkit::fuzz::run_on_text(examples, |text| {
        let (mut wire, mut key) = (Wire::new(0..=i64::MAX), None);
        for line in text.lines() {
            let mut parts = Parts::default();
            if wire.decode(line.as_bytes(), false, &mut parts).is_ok() {
                let own_key = Wire::key(Record { shared: &parts.shared, own: &parts.own });
                if key.get_or_insert_with(|| own_key.to_vec()) == own_key {
                    runs.iter_mut().for_each(|run| run.key.record(line, START));
                }
            }
        }
        runs[1].key.restart();
        let [straight, restarted] = runs.each_mut().map(Run::finish);
        assert_eq!(straight, restarted);
    });
}
