use std::io::Write;

use arrow_avro::writer::AvroWriter;
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};

use super::*;
use crate::engine::Counter;
use crate::jobs::table_load::row::BREAK;
use crate::jobs::table_load::settings::Dialect;

/// The cells of each row of a file that is cut into chunks of this size, and its number of splits.
fn read(crew: &Crew, bytes: &[u8], chunk: u64, keys: &[String]) -> Result<(Vec<Vec<String>>, usize)> {
    let mut stored = tempfile::tempfile().unwrap();
    stored.write_all(bytes).unwrap();
    let (reading, content) =
        (Reading { crew, dialect: Dialect::default(), keys }, Content::Spooled(stored, bytes.len() as u64));
    let (file, mut rows) = (File::open(reading, "f".into(), content, chunk, &Counter::default())?, Vec::new());
    for range in &file.ranges {
        file.rows(range, None, &[], &mut |_, row| {
            rows.push(row.split(|byte| *byte == BREAK).map(|cell| String::from_utf8(cell.to_vec()).unwrap()).collect());
            Ok(())
        })?;
    }
    Ok((rows, file.ranges.len()))
}

#[test]
fn csv_in_chunks_of_any_size_gives_what_the_csv_crate_wrote() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (crew, mut most_splits) = (Crew::for_test(&runtime, 1 << 20), 0);
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let pieces = ["", "a", " ", "\"", ",", ";", "\t", "\n", "\r\n", "ñ", "€", "😀"];
        let row = |id: usize| {
            let mut cell = || (0..rng.usize(..4)).map(|_| rng.choice(pieces).unwrap()).collect::<String>();
            vec![cell(), id.to_string(), cell()]
        };
        let rows: Vec<_> = (0..20).map(row).collect();
        let ends = [::csv::Terminator::CRLF, ::csv::Terminator::Any(b'\n')];
        let mut builder = ::csv::WriterBuilder::new();
        builder.delimiter(*rng.choice(b",;\t").unwrap()).terminator(rng.choice(ends).unwrap());
        let mut out = builder.from_writer(Vec::new());
        out.write_record(["a", "id", "b"]).unwrap();
        rows.iter().for_each(|row| out.write_record(row).unwrap());
        let (found, splits) = read(&crew, &out.into_inner().unwrap(), rng.u64(4..60), &["id".into()]).unwrap();
        assert_eq!(found, rows, "seed {seed}");
        most_splits = most_splits.max(splits);
    }
    assert!(most_splits > 10);
}

#[test]
fn any_text_is_refused_or_read_as_the_csv_crate_reads_it() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (crew, mut accepted) = (Crew::for_test(&runtime, 1 << 20), 0);
    for seed in 0..1500 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let body = (0..rng.usize(..8)).map(|_| rng.choice(["x", "\"", "\"x\"", ",", "\n", "x,x\n", "\r"]).unwrap());
        let text = format!("a,b\n{}", body.collect::<String>());
        let Ok((found, _)) = read(&crew, text.as_bytes(), rng.u64(4..12), &["a".into()]) else { continue };
        let mut plain = ::csv::ReaderBuilder::new().flexible(true).from_reader(text.as_bytes());
        let plain = plain.deserialize::<Vec<String>>().map(|row| row.unwrap()).filter(|row| !row.concat().is_empty());
        assert_eq!(found, plain.collect::<Vec<_>>(), "{text:?}");
        accepted += usize::from(!found.is_empty());
    }
    assert!(accepted > 50);
}

#[test]
fn avro_is_read_in_chunks_of_any_size_and_refused_if_it_ends_within_a_block() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let crew = Crew::for_test(&runtime, 1 << 20);
    let batch = |first: i64| {
        RecordBatch::try_from_iter([("n", Arc::new(Int64Array::from_iter_values(first..first + 10)) as ArrayRef)])
            .unwrap()
    };
    let mut writer = AvroWriter::new(Vec::new(), batch(0).schema().as_ref().clone()).unwrap();
    (0..5).for_each(|block| writer.write(&batch(10 * block)).unwrap());
    writer.finish().unwrap();
    let (bytes, rows) = (writer.into_inner(), (0..50).map(|n| vec![n.to_string()]).collect::<Vec<_>>());
    for chunk in 4..80 {
        assert_eq!(read(&crew, &bytes, chunk, &[]).unwrap().0, rows, "chunk {chunk}");
    }
    let read_in_part = (avro::MAGIC.len()..bytes.len()).filter_map(|end| read(&crew, &bytes[..end], 40, &[]).ok());
    assert_eq!(read_in_part.map(|(rows, _)| rows.len()).collect::<Vec<_>>(), [0, 10, 20, 30, 40]);
}
