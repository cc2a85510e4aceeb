use std::io::Write;

use arrow_avro::writer::AvroWriter;
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};

use super::*;
use crate::engine::Counter;
use crate::engine::codec::Put;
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

/// Whether a file is read, and as what, does not depend on where it is cut into chunks.
fn fuzz_snapshots(examples: &[&[u8]]) {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let crew = Crew::for_test(&runtime, 1 << 20);
    crate::fuzz::run(examples, |bytes| {
        let rows = |chunk| read(&crew, bytes, chunk, &["id".into()]).ok().map(|(rows, _)| rows);
        let (whole, cut) = (rows(1 << 20), rows(16 + bytes.len() as u64 / 4));
        assert!(whole == cut || cut.is_none() && has_stray_mark(bytes), "{whole:?} against {cut:?}");
    });
}

/// Avro is cut at its mark, so a file that has that elsewhere than behind its header and blocks may be refused.
fn has_stray_mark(file: &[u8]) -> bool {
    let Some(Ok(container)) = file.starts_with(avro::MAGIC).then(|| avro::Container::read(file)) else { return false };
    let mut rest = crate::engine::codec::Reader::new(&file[container.start..]);
    let blocks = std::iter::from_fn(|| container.next_block(&mut rest).ok()).count();
    file.windows(MARK.len()).filter(|bytes| *bytes == container.mark).count() > 1 + blocks
}

#[test]
fn fuzz_csv_snapshots() {
    fuzz_snapshots(&[
        b"id,b\n1,\"x\"\"\r\ny\"\n\n2,\n",
        b"\xef\xbb\xbfTitle\r\nsep=;\r\nID;b\r\n1;\xe9\r\n;\r\n",
        b"\xff\xfei\0d\0\t\0b\0\n\0",
    ]);
}

const MARK: &[u8; 16] = b"0123456789:;<=>?";

/// An Avro file of one block, which is said to have this many records.
fn avro_file(types: &[&str], records: i64, block: &[u8]) -> Vec<u8> {
    let fields: Vec<_> =
        types.iter().zip('a'..).map(|(it, name)| format!(r#"{{"name":"{name}","type":{it}}}"#)).collect();
    let (schema, mut file) = (format!(r#"{{"type":"record","fields":[{}]}}"#, fields.join(",")), avro::MAGIC.to_vec());
    let sized = |file: &mut Vec<u8>, bytes: &[u8]| {
        file.put_i64(bytes.len() as i64);
        file.extend(bytes);
    };
    file.put_i64(1);
    [b"avro.schema", schema.as_bytes()].into_iter().for_each(|bytes| sized(&mut file, bytes));
    file.push(0);
    file.extend(MARK);
    file.put_i64(records);
    sized(&mut file, block);
    [file, MARK.to_vec()].concat()
}

#[test]
fn fuzz_avro_snapshots() {
    let plain = [r#"["null","string"]"#, r#""boolean""#, r#""float""#, r#"{"type":"int","logicalType":"date"}"#];
    let decimal = r#"{"type":"fixed","name":"F","size":1,"logicalType":"decimal","precision":3,"scale":1}"#;
    let logical = [decimal, r#""F""#, r#"{"type":"long","logicalType":"timestamp-millis"}"#];
    let nested = [r#"{"type":"map","values":{"type":"array","items":"double"}}"#, r#"{"type":"enum","symbols":["x"]}"#];
    fuzz_snapshots(&[
        &avro_file(&plain, 1, b"\x02\x02x\x01\0\0\x80\x3f\x02"),
        &avro_file(&logical, 1, b"\x7f\x80\x02"),
        &avro_file(&nested, 1, b"\x02\x02k\x02\0\0\0\0\0\0\0\0\0\0\0"),
    ]);
}

/// Writers choose the mark at random, so it takes a contrived file.
#[test]
fn avro_with_its_mark_in_its_data_is_read_whole_or_refused() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (crew, file) = (Crew::for_test(&runtime, 1 << 20), avro_file(&[r#""long""#], 320, &MARK.repeat(20)));
    assert!(has_stray_mark(&file) && !has_stray_mark(&avro_file(&[r#""long""#], 1, b"0")));
    assert_eq!(read(&crew, &file, 1 << 20, &[]).unwrap().0.len(), 320);
    assert!(read(&crew, &file, 64, &[]).unwrap_err().to_string().contains("damaged"));
}

#[test]
fn a_small_avro_file_cannot_stand_for_a_vast_one() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let refusal =
        |file: Vec<u8>| read(&Crew::for_test(&runtime, 1 << 20), &file, 1 << 20, &[]).unwrap_err().to_string();
    let doubled = |n: usize| {
        let half = if n == 0 { "int".into() } else { format!("T{}", n - 1) };
        format!(
            r#"{{"type":"record","name":"T{n}","fields":[{{"name":"l","type":"{half}"}},{{"name":"r","type":"{half}"}}]}}"#
        )
    };
    let types: Vec<_> = (0..40).map(doubled).collect();
    assert!(refusal(avro_file(&Vec::from_iter(types.iter().map(String::as_str)), 0, b"")).contains("100000 types"));
    assert!(refusal(avro_file(&[r#""null""#], i64::MAX, b"")).contains("damaged"));
    let nulls = [b"\x80\x10".repeat(2000), vec![0]].concat();
    assert!(refusal(avro_file(&[r#"{"type":"array","items":"null"}"#], 1, &nulls)).contains("damaged"));
}
