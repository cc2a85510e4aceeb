use std::io::Read;

use super::*;
use crate::archive;
use crate::testing::{Place, on_disk_and_in_s3, options};

const DAY: i64 = 86_400_000;

fn open(place: &Place) -> ArchiveWriter {
    let by_day = Box::new(|time| format!("day={}/", time / DAY));
    ArchiveWriter::open(&place.connectors(), &place.root, &options(true), by_day).unwrap()
}

/// Writes a record for each time, which is that time.
fn add(writer: &mut ArchiveWriter, times: &[i64]) -> Result<()> {
    let mut batch = Batch::new(0);
    times.iter().for_each(|time| batch.push("", "", *time, |out| out.extend(time.to_string().bytes())));
    writer.write(&batch).and_then(|()| writer.commit())
}

/// The records under a prefix, in order.
fn read(place: &Place, prefix: &str) -> Vec<i64> {
    let (store, mut text) = (place.store(), String::new());
    for file in store.list(prefix).unwrap() {
        archive::open(&*store, &file, &Counter::default()).unwrap().read_to_string(&mut text).unwrap();
    }
    let mut times: Vec<_> = text.lines().map(|line| line.parse().unwrap()).collect();
    times.sort();
    times
}

fn writers_share_an_archive_and_each_commit_is_there_at_once(place: &Place) {
    let mut writers = [open(place), open(place)];
    for writer in &mut writers {
        add(writer, &[DAY - 2]).unwrap();
        add(writer, &[DAY - 1, DAY, DAY + 1]).unwrap();
    }
    assert_eq!(read(place, "day=0/"), [DAY - 2, DAY - 2, DAY - 1, DAY - 1]);
    assert_eq!(read(place, "day=1/"), [DAY, DAY, DAY + 1, DAY + 1]);
    assert_eq!((place.drafts(), place.context.metrics().total("delivered")), (0, 8));
}

on_disk_and_in_s3!(writers_share_an_archive_and_each_commit_is_there_at_once);

#[test]
fn a_file_that_was_removed_fails_one_commit_and_the_next_has_a_new_file() {
    let place = Place::local();
    let mut writer = open(&place);
    add(&mut writer, &[1]).unwrap();
    std::fs::remove_dir_all(place.root.to_string()).unwrap();
    assert!(add(&mut writer, &[2]).unwrap_err().to_string().contains("was removed"));
    add(&mut writer, &[3]).unwrap();
    assert_eq!(read(&place, ""), [3]);
}

#[test]
fn a_busy_writer_is_paced_to_an_object_a_second() {
    let place = Place::local();
    let mut writer = ArchiveWriter { folder: None, ..open(&place) };
    let began = std::time::Instant::now();
    let mut commit = |time: i64| {
        add(&mut writer, &[time]).unwrap();
        writer.pause()
    };
    assert!((0..300).all(|number| commit(number).is_zero()));
    let pause = (300..400).map(&mut commit).last().unwrap();
    assert!(pause + began.elapsed() >= Duration::from_secs(100), "{pause:?}");
}
