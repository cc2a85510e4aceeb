//! Long sessions, whose older reports a stream keeps in blocks.

use fastrand::Rng;
use systole_state::Blocks;

use super::streams::results;
use super::*;
use crate::operator::harness::beat;
use crate::rules::{IntervalLength, SessionRules};

/// What a player may say between two ticks.
const EPISODES: [&[&str]; 24] = [
    &["e=ps,sta=r", "e=ps,sta=p"],
    &["e=ps,sta=k", "e=ps,sta=r", "e=ps,sta=p"],
    &["e=ps,sta=a", "e=t,sta=a", "e=ps,sta=p"],
    &["e=ps,sta=a", "e=ps,sta=k", "e=ps,sta=p"],
    &["e=ps,sta=p"],
    &["e=bc,br=700"],
    &[r#"e=rr,url="https://a.example/1.ts""#, r#"e=rr,url="https://b.example/2.ts""#],
    &[r#"e=h,h="h1""#, "e=t,sta=p", r#"e=h,h="h2""#],
    &[r#"e=e,ec=("x")"#],
    &[r#"e=e,ec=("y")"#, "e=ps,sta=r", "e=t,sta=r"],
    &["e=ps,sta=f", "e=t,sta=f"],
    &["e=abs", "e=as", "e=t,sta=p", "e=ae", "e=abe"],
    &[r#"e=as,sta=p,cid="ad""#, r#"e=t,sta=p,cid="ad""#, r#"e=ae,cid="ad""#],
    &["e=ae"],
    &["e=ps,sta=e", "e=t,sta=e", "e=ps,sta=s", "e=ps,sta=p,msd=700"],
    &["sn=0,e=ps,sta=s", "e=rr", "sn=4,e=ps,sta=p"],
    &["e=ps,sta=r", "sn=0,e=ps,sta=r", "e=ps,sta=p"],
    &["e=t,sta=p,msd=900"],
    &["e=ps,sta=s"],
    &["e=t,sta=p,st=l,pt=5000"],
    &["e=t,sta=p,com.example-version=1"],
    &["e=t,sta=p,com.example-version=2,com.example-tier=1"],
    &["e=ps,sta=q"],
    &["next video"],
];

/// Mostly ticks, and a few kinds of episode.
fn random_session(rng: &mut Rng) -> Vec<String> {
    let kinds = rng.usize(1..9);
    let episodes = rng.choose_multiple(EPISODES, kinds);
    let (names_content, rarity) = (rng.bool(), rng.u8(3..25));
    let mut video = 0;
    let opening: [&[&str]; 3] = [&["e=ps,sta=s", "e=ps,sta=p,msd=800"], &["e=ps,sta=r", "e=ps,sta=p"], &["sn=5,e=t"]];
    let mut episode = rng.choice(opening).unwrap();
    let (mut time, mut lines) = (0, Vec::new());
    while lines.len() < 110 {
        for keys in episode {
            time += rng.choice([0, 300, 2000, 2000, 30_000, 30_000, 30_000, 30_000]).unwrap();
            time += if rng.u8(..) == 0 { 250_000 } else { 0 };
            video += u8::from(*keys == "next video");
            let content = if names_content { format!(r#"cid="{video}","#) } else { String::new() };
            lines.push((time, format!("{content}{}", keys.replace("next video", "e=c"))));
        }
        episode = if rng.u8(..rarity) == 0 { episodes[rng.usize(..kinds)] } else { &["e=t,sta=p,br=100"] };
    }
    let mut texts = reports(&lines.iter().map(|(time, keys)| (*time, keys.as_str())).collect::<Vec<_>>());
    if rng.u8(..10) == 0 {
        // The clock is put forward by an hour, for one report.
        let index = rng.usize(..texts.len());
        texts[index] =
            edit(&texts[index], |it| it["received"] = (it["received"].as_i64().unwrap() - 60 * MINUTE).into());
    }
    texts.retain(|_| rng.u8(..60) > 0);
    texts
}

#[test]
fn long_sessions_come_out_as_in_a_replay() {
    let seeds = std::env::var("SYSTOLE_TEST_SEEDS").map_or(50, |count| count.parse().unwrap());
    let mut with_blocks = 0;
    // In the last, a start delay shows that a video began long before it.
    for seed in (0..seeds).chain([524]) {
        let mut rng = Rng::with_seed(seed);
        let lengths = rng.choice([[1, 5], [1, 60]]).unwrap().map(IntervalLength::new).into();
        let rules = SessionRules { lengths, custom_labels: "version,tier".parse().unwrap(), ..rules() };
        let mut texts = random_session(&mut rng);
        for _ in 0..rng.choice([0, 3, 20]).unwrap() {
            let (from, delay) = (rng.usize(..texts.len()), rng.choice([1, 2, 9, 40]).unwrap());
            let text = if rng.u8(..4) == 0 { texts[from].clone() } else { texts.remove(from) };
            texts.insert((from + delay).min(texts.len()), text);
        }
        let [mut stream, mut plain] = [(); 2].map(|()| Run::new(rules.clone(), true));
        plain.key.blocks = None;
        for (text, now) in texts.iter().zip((START..).step_by(MINUTE as usize)) {
            let (flushes, restarts) = (rng.u8(..4) > 0, rng.bool());
            for run in [&mut stream, &mut plain] {
                run.context.set_clock(now);
                run.key.advance(0);
                run.key.record(text, START);
                if restarts {
                    run.key.restart();
                }
                if flushes {
                    run.key.flush();
                }
            }
        }
        with_blocks += u64::from(stream.key.blocks.as_ref().unwrap().blocks.len() > 2);
        // The close works all views out anew, so the documents are also compared before it.
        for now in [START + 1000 * MINUTE, START + 1001 * MINUTE] {
            for run in [&mut stream, &mut plain] {
                run.context.set_clock(now);
                run.key.advance(0);
                run.key.flush();
            }
        }
        assert_same_documents(&stream, &plain, seed);
        stream.key.advance(i64::MAX);
        let replay = Run::replay(rules, &texts);
        assert_same_documents(&stream, &replay, seed);
        assert_eq!((stream.last_writes(2), results(&stream).2), (replay.last_writes(2), results(&replay).2), "{seed}");
        replay.assert_replaces(&stream, &format!("seed {seed}"));
        assert_eq!(stream.key.blocks.unwrap().blocks.len(), 0, "seed {seed}: blocks outlast their session");
    }
    assert!(with_blocks > seeds / 2, "{with_blocks}");
}

/// Retracted ones are left out.
fn assert_same_documents(run: &Run, expected: &Run, seed: u64) {
    let [documents, expected] = [run, expected].map(|run| {
        results(run).0.iter().filter(|document| document["retracted"] != 1).map(Value::to_string).collect::<Vec<_>>()
    });
    for (document, expected) in documents.iter().zip(&expected) {
        assert_eq!(document, expected, "seed {seed}");
    }
    assert_eq!(documents.len(), expected.len(), "seed {seed}");
}

#[test]
fn the_seventh_hour_of_a_session_costs_what_the_second_does() {
    const HOUR: usize = 120;
    let kinds = [&["e=t,sta=p"][..], EPISODES[0], EPISODES[6], EPISODES[7], EPISODES[8], EPISODES[11], EPISODES[14]];
    for (episode, is_overtaken) in kinds.into_iter().flat_map(|episode| [(episode, false), (episode, true)]) {
        let ticks = std::iter::repeat_n("e=t,sta=p", 20 - episode.len());
        let keys = ["e=ps,sta=s"].into_iter().chain(ticks.chain(episode.iter().copied()).cycle());
        let mut texts = reports(&(0..).step_by(30_000).zip(keys).take(7 * HOUR).collect::<Vec<_>>());
        for ten in texts.chunks_mut(10).filter(|_| is_overtaken) {
            ten.swap(4, 5);
        }
        let mut run = Run::new(rules(), true);
        let hour = |texts: &[String]| {
            let so_far = |run: &Run| (run.key.blocks.as_ref().unwrap().bytes_read.get(), run.count("intervals"));
            let (before, mut saved) = (so_far(&run), 0);
            for text in texts {
                run.key.record(text, START);
                run.key.flush();
                saved += run.key.saved().len();
                run.key.restart();
            }
            (saved + so_far(&run).0 - before.0, so_far(&run).1 - before.1)
        };
        let hours: Vec<_> = texts.chunks(HOUR).map(hour).collect();
        let (young, old) = (hours[1], hours[6]);
        assert!(10 * old.0 <= 13 * young.0 && 10 * old.1 <= 13 * young.1, "{episode:?}: {hours:?}");
    }
}

/// The fixture has a line for each key, as it was after its first 20 records and a flush: its state and then its blocks, in
/// hex digits.
#[test]
fn sessions_of_version_3_are_restored() {
    let heartbeat = |it| beat(it, i64::from(it) * 20_000, &format!(r#","ps":1,"pht":5,"cl":10,"lat":{}"#, it / 10));
    let opening = [(0, r#"cid="a",e=ps,sta=s"#), (900, r#"cid="a",e=ps,sta=p,h="a.example",br=9"#)];
    let lines: Vec<_> = opening.into_iter().chain(ticks(900, r#"cid="a",e=t,sta=p"#)).collect();
    let keys = [(0..21).map(heartbeat).collect(), reports(&lines)];
    let fixture = std::fs::read_to_string(systole_testkit::repository("tests/fixtures/sessions-v3.hex")).unwrap();
    assert_eq!(fixture.lines().count(), keys.len());
    for (texts, line) in keys.iter().zip(fixture.lines()) {
        let byte = |hex: &str, at: usize| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let bytes = |hex: &str| (0..hex.len()).step_by(2).map(|at| byte(hex, at)).collect::<Vec<_>>();
        let mut parts = line.split(' ').map(bytes);
        let mut live = Run::new(rules(), true);
        live.key.restore(&parts.next().unwrap());
        for block in parts {
            live.key.blocks.as_mut().unwrap().append(&block);
        }
        for text in &texts[20..] {
            live.key.record(text, START);
            live.key.flush();
        }
        let replay = Run::replay(rules(), texts);
        assert_eq!(live.documents()[1].last().unwrap()["pd"], replay.documents()[1].last().unwrap()["pd"]);
        live.key.advance(i64::MAX);
        assert_eq!(live.reports(), replay.reports());
    }
}
