//! Each record is read once, whatever happens to the name of its file.

use super::*;

const HOUR: i64 = 3_600_000;

#[test]
fn a_renamed_file_is_not_read_again_while_the_job_runs_or_while_it_is_stopped() {
    for count in [1, 500] {
        let rig = Rig::new();
        rig.put("a", 1, lines(0..count));
        rig.put("b", 1, gzip(&lines(count..2 * count)));
        let mut source = rig.source();
        let mut seen = Seen::start(&mut source, Start::Earliest, None);
        assert_eq!(rig.read(&mut source, &mut seen).len() as u64, 2 * count);

        rig.skip(3 * HOUR);
        rig.rename("a", "a.done");
        rig.rename("b", ".hidden");
        assert!(rig.read(&mut source, &mut seen).is_empty());

        let mut seen = rig.restart(&mut source);
        rig.skip(3 * HOUR);
        fs::create_dir(rig.folder.path().join("done")).unwrap();
        rig.rename("a.done", "done/a");
        rig.rename(".hidden", "b.done");
        assert!(rig.read(&mut source, &mut seen).is_empty() && seen.broken.is_empty());
    }
}

#[test]
fn a_rotated_log_is_read_on_under_its_new_name_whichever_file_is_read_first() {
    for (count, new_log_time) in [(1, 3), (1, 1), (500, 3), (500, 1)] {
        let rig = Rig::new();
        let mut source = rig.source();
        let mut seen = Seen::start(&mut source, Start::Earliest, None);
        rig.put("log", 0, lines(0..count));
        rig.read(&mut source, &mut seen);

        let mut seen = rig.restart(&mut source);
        rig.put("log.1", 2, lines(0..2 * count));
        rig.put("log", new_log_time, lines(2 * count..3 * count));
        let mut numbers = rig.read(&mut source, &mut seen);
        numbers.sort();
        assert_eq!(numbers, Vec::from_iter(count..3 * count));
    }
}

#[test]
fn a_copy_waits_for_its_original_to_go_and_is_new_if_that_stays() {
    let rig = Rig::new();
    rig.put("a", 1, lines(0..500));
    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    rig.read(&mut source, &mut seen);
    rig.put("a.gz", 2, gzip(&lines(0..500)));
    assert!(rig.read(&mut source, &mut seen).is_empty());
    rig.remove("a");
    assert!(rig.read(&mut source, &mut seen).is_empty());
    rig.skip(DELAY);
    assert!(rig.read(&mut source, &mut seen).is_empty());

    rig.put("b", 3, lines(0..500));
    assert!(rig.read(&mut source, &mut seen).is_empty());
    rig.skip(DELAY);
    assert_eq!(rig.read(&mut source, &mut seen), Vec::from_iter(0..500));
}

#[test]
fn a_new_file_is_read_even_if_it_resembles_one_that_has_gone() {
    let rig = Rig::new();
    rig.put("command-1", 1, lines(7..8));
    rig.put("long-1", 2, lines(100..600));
    let mut source = rig.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    rig.read(&mut source, &mut seen);

    let mut seen = rig.restart(&mut source);
    rig.remove("command-1");
    rig.remove("long-1");
    rig.put("command-2", 3, lines(7..8));
    rig.put("long-2", 2, lines(100..599) + &lines(999..1000));
    assert_eq!(rig.read(&mut source, &mut seen), Vec::from_iter((100..599).chain([999, 7])));
}

#[test]
fn among_many_files_an_old_one_that_comes_in_place_of_another_is_read() {
    let rig = Rig::new();
    let mut source = rig.source();
    Seen::start(&mut source, Start::Earliest, None);
    // Real files would only slow the test down. The position must name these all the same.
    for number in 0..25_000 {
        let object = Object { key: format!("f{number}"), size: 8, modified: 100_000 + number, etag: None };
        source.known.set_state(&object, FileState::Done);
    }
    rig.put("old", 5, lines(1..2));
    rig.put("growing", 6, lines(2..3));
    let mut seen = rig.restart(&mut source);
    assert_eq!(rig.read(&mut source, &mut seen), [1, 2]);

    rig.remove("old");
    rig.put("other", 5, lines(3..4));
    rig.put("growing", 7, lines(2..3) + &lines(4..5));
    let mut seen = rig.restart(&mut source);
    assert_eq!(source.known.files.len(), 25_002);
    assert_eq!(rig.read(&mut source, &mut seen), [3, 4]);
    assert!(seen.broken.is_empty());
}

#[test]
fn of_a_file_that_the_start_has_skipped_only_what_is_new_is_read() {
    let rig = Rig::new();
    let text = lines(0..500);
    rig.put("cut", 1, &text[..text.len() - 4]);
    rig.put("packed", 1, gzip(&lines(1000..1002)));
    rig.put("replaced", 1, lines(2000..2001));
    rig.put("renamed", 1, lines(3000..3001));
    rig.put("touched", 1, lines(4000..4001));
    let mut source = rig.source();
    Seen::start(&mut source, Start::Latest, None);

    rig.put("cut", 2, lines(0..501));
    rig.put("packed", 3, [gzip(&lines(1000..1002)), gzip(&lines(1002..1003))].concat());
    rig.put("replaced", 4, lines(2001..2003));
    rig.rename("renamed", "renamed.done");
    rig.put("touched", 5, lines(4000..4001));
    let mut seen = rig.restart(&mut source);
    assert_eq!(rig.read(&mut source, &mut seen), [499, 500, 1002, 2001, 2002]);
    assert!(seen.broken.is_empty());
}

#[test]
fn a_position_of_version_1_knows_its_file_after_growth_or_a_rename() {
    for (name, time, end) in [("a", 2000, 2), ("a.done", 1000, 1)] {
        let rig = Rig::new();
        rig.put(name, time, lines(0..end));
        let mut source = rig.source();
        let positions = Positions::from([(source.name.clone(), stored("watch")["folder"].clone())]);
        let mut seen = Seen::start(&mut source, Start::Earliest, Some(&positions));
        assert_eq!(rig.read(&mut source, &mut seen), Vec::from_iter(1..end));
    }
}

#[test]
fn files_that_a_position_of_version_1_only_counts_are_named_from_then_on() {
    let rig = Rig::new();
    rig.put("a", 100, lines(0..1));
    rig.put("b", 200, lines(1..2));
    rig.put("c", 900, lines(2..3));
    let mut source = rig.source();
    let positions = Positions::from([(source.name.clone(), r#"1:{"objects":[],"older":[1,500]}"#.to_owned())]);
    let mut seen = Seen::start(&mut source, Start::Earliest, Some(&positions));
    assert_eq!((rig.read(&mut source, &mut seen), reasons(&seen)), (vec![2], vec!["skipped_files"]));

    rig.put("a", 1000, lines(0..1) + &lines(3..4));
    rig.put("d", 50, lines(4..5));
    let mut seen = rig.restart(&mut source);
    assert_eq!((rig.read(&mut source, &mut seen), reasons(&seen)), (vec![4, 3], vec![]));
}

/// Files are made, extended, renamed, rotated and deleted at random, between listings and restarts.
#[test]
fn every_record_is_read_once_through_any_sequence_of_moves() {
    for seed in 0..12 {
        let (rig, mut rng) = (Rig::new(), fastrand::Rng::with_seed(seed));
        let mut source = rig.source();
        let mut seen = Seen::start(&mut source, Start::Earliest, None);
        let (mut files, mut written, mut numbers) = (Vec::<(String, String)>::new(), 0, Vec::new());
        for step in 0..30 {
            let count = rng.choice([1, 3, 200]).unwrap();
            let index = rng.usize(..=files.len());
            let is_new = index == files.len();
            if is_new {
                files.push((format!("f{step}"), String::new()));
            }
            if is_new || rng.bool() {
                files[index].1 += &lines(written..written + count);
                written += count;
                rig.put(&files[index].0, step, &files[index].1);
            } else {
                let old_name = std::mem::replace(&mut files[index].0, format!("moved{step}"));
                rig.rename(&old_name, &files[index].0);
                if rng.bool() {
                    let text = lines(written..written + count);
                    written += count;
                    rig.put(&old_name, step, &text);
                    files.push((old_name, text));
                }
            }
            if rng.bool() {
                numbers.extend(rig.read(&mut source, &mut seen));
                if files.len() > 4 {
                    rig.remove(&files.remove(0).0);
                }
            } else if rng.bool() {
                seen = rig.restart(&mut source);
            }
        }
        numbers.extend(rig.read(&mut source, &mut seen));
        numbers.sort();
        assert!(numbers == Vec::from_iter(0..written), "seed {seed}");
    }
}
