use std::io::Write;

use arrow_avro::compression::CompressionCodec;
use arrow_avro::writer::WriterBuilder;
use arrow_avro::writer::format::AvroOcfFormat;
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::data_type::{ByteArrayType, Int96, Int96Type};
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::parquet::file::writer::SerializedFileWriter;
use datafusion::parquet::schema::parser::parse_message_type;
use systole_core::binary::Put;

use super::*;
use crate::table_load::row::BREAK;

fn open(runner: &TaskRunner, bytes: &[u8], chunk: u64, keys: &[String]) -> Result<SourceFile> {
    let mut stored = tempfile::tempfile().unwrap();
    stored.write_all(bytes).unwrap();
    let options = ReadOptions { runner, dialect: CsvDialect::default(), keys, untyped: &[] };
    let content = FileContent::Spooled(Arc::new(stored), bytes.len() as u64);
    SourceFile::open(options, "f".into(), &[], content, chunk, &Counter::default())
}

/// The cells of each row of a file that is cut into chunks of this size, and its number of splits.
fn read(runner: &TaskRunner, bytes: &[u8], chunk: u64, keys: &[String]) -> Result<(Vec<Vec<String>>, usize)> {
    let (file, mut rows) = (open(runner, bytes, chunk, keys)?, Vec::new());
    let text = |cell: &[u8]| String::from_utf8(row::text(cell).unwrap_or_default().to_vec()).unwrap();
    for range in &file.ranges {
        file.rows(RowScan::all(range), &mut |_, row| {
            rows.push(row.split(|byte| *byte == BREAK).map(text).collect());
            Ok(())
        })?;
    }
    Ok((rows, file.ranges.len()))
}

/// Ten numbers.
fn batch(first: i64) -> RecordBatch {
    RecordBatch::try_from_iter([("n", Arc::new(Int64Array::from_iter_values(first..first + 10)) as ArrayRef)]).unwrap()
}

#[test]
fn csv_in_chunks_of_any_size_gives_what_the_csv_crate_wrote() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (runner, mut most_splits) = (TaskRunner::for_test(&runtime, 1 << 20), 0);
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
        let (found, splits) = read(&runner, &out.into_inner().unwrap(), rng.u64(4..60), &["id".into()]).unwrap();
        assert_eq!(found, rows, "seed {seed}");
        most_splits = most_splits.max(splits);
    }
    assert!(most_splits > 10);
}

#[test]
fn any_text_is_refused_or_read_as_the_csv_crate_reads_it() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (runner, mut accepted) = (TaskRunner::for_test(&runtime, 1 << 20), 0);
    for seed in 0..1500 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let body = (0..rng.usize(..8)).map(|_| rng.choice(["x", "\"", "\"x\"", ",", "\n", "x,x\n", "\r"]).unwrap());
        let text = format!("a,b\n{}", body.collect::<String>());
        let Ok((found, _)) = read(&runner, text.as_bytes(), rng.u64(4..12), &["a".into()]) else { continue };
        let mut plain = ::csv::ReaderBuilder::new().flexible(true).from_reader(text.as_bytes());
        let plain = plain.deserialize::<Vec<String>>().map(|row| row.unwrap()).filter(|row| !row.concat().is_empty());
        assert_eq!(found, plain.collect::<Vec<_>>(), "{text:?}");
        accepted += usize::from(!found.is_empty());
    }
    assert!(accepted > 50);
}

#[test]
fn quotes_are_read_as_any_writer_meant_them_or_found_ambiguous() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (runner, mut ambiguous) = (TaskRunner::for_test(&runtime, 1 << 20), 0);
    let rfc = |cell: &str| format!("\"{}\"", cell.replace('"', "\"\""));
    let spark = |cell: &str| format!("\"{}\"", cell.replace('\\', "\\\\").replace('"', "\\\""));
    for seed in 0..900 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut cell = || (0..rng.usize(..4)).map(|_| rng.choice(["a", "b", "\"", "\\", ",", "\n"]).unwrap()).collect();
        let rows: Vec<Vec<String>> = (0..1 + seed % 7).map(|id| vec![cell(), id.to_string(), cell()]).collect();
        let write = |cell: &String| match seed % 3 {
            _ if !cell.contains(['"', ',', '\n']) => cell.clone(),
            0 => spark(cell),
            1 if !cell.starts_with('"') && !cell.contains([',', '\n']) => cell.clone(),
            _ => rfc(cell),
        };
        let lines = rows.iter().map(|row| row.iter().map(write).collect::<Vec<_>>().join(",") + "\n");
        let text = format!("a,id,b\n{}", lines.collect::<String>());
        let (chunk, keys) = (rng.u64(4..40), ["id".to_owned()]);
        if matches!(open(&runner, text.as_bytes(), chunk, &keys).unwrap().evidence, EscapeEvidence::Ambiguous(_)) {
            ambiguous += 1;
        } else {
            assert_eq!(read(&runner, text.as_bytes(), chunk, &keys).unwrap().0, rows, "{text:?}");
        }
    }
    assert!((1..150).contains(&ambiguous), "{ambiguous}");
}

#[test]
fn avro_is_read_in_chunks_of_any_size_and_refused_if_it_ends_within_a_block() {
    use CompressionCodec::{Bzip2, Deflate, Snappy, Xz, ZStandard};
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let runner = TaskRunner::for_test(&runtime, 1 << 20);
    for codec in [None, Some(Deflate), Some(Snappy), Some(ZStandard), Some(Bzip2), Some(Xz)] {
        let builder = WriterBuilder::new(batch(0).schema().as_ref().clone()).with_compression(codec);
        let mut writer = builder.build::<_, AvroOcfFormat>(Vec::new()).unwrap();
        (0..3).for_each(|block| writer.write(&batch(10 * block)).unwrap());
        writer.finish().unwrap();
        let (bytes, rows) = (writer.into_inner(), (0..30).map(|n| vec![n.to_string()]).collect::<Vec<_>>());
        for chunk in (4..80).step_by(5) {
            assert_eq!(read(&runner, &bytes, chunk, &[]).unwrap().0, rows, "{codec:?}, chunk {chunk}");
        }
        let read_in_part = (1..bytes.len()).filter_map(|end| read(&runner, &bytes[..end], 1 << 20, &[]).ok());
        assert_eq!(read_in_part.map(|(rows, _)| rows.len()).collect::<Vec<_>>(), [0, 10, 20], "{codec:?}");
    }
}

#[test]
fn an_avro_block_must_have_exactly_its_records() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let runner = TaskRunner::for_test(&runtime, 1 << 20);
    let is_read = |count| read(&runner, &avro_file(&[r#""string""#], count, b"\x02a\x02b"), 1 << 20, &[]).is_ok();
    assert_eq!([-1, 0, 1, 2, 3].map(is_read), [false, false, false, true, false]);
}

/// Its row groups have 30 rows, and its pages 10.
fn parquet_file(rows: i64) -> Vec<u8> {
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(30));
    let properties = properties.set_data_page_row_count_limit(10).set_write_batch_size(10).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch(0).schema(), Some(properties)).unwrap();
    (0..rows).step_by(10).for_each(|first| writer.write(&batch(first)).unwrap());
    writer.into_inner().unwrap()
}

#[test]
fn parquet_is_read_in_ranges_of_any_size_and_refused_if_it_is_cut_short() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (runner, bytes) = (TaskRunner::for_test(&runtime, 1 << 20), parquet_file(100));
    let rows: Vec<_> = (0..100).map(|n| vec![n.to_string()]).collect();
    let splits = [4, 16, 100, 700, 1 << 20].map(|chunk| {
        let (found, splits) = read(&runner, &bytes, chunk, &[]).unwrap();
        assert_eq!(found, rows, "chunk {chunk}");
        splits
    });
    assert!(splits[0] > 4 && splits[4] == 1, "{splits:?}");
    assert!((1..bytes.len()).all(|end| read(&runner, &bytes[..end], 1 << 20, &[]).is_err()));
}

#[test]
fn fuzz_parquet_snapshots() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let runner = TaskRunner::for_test(&runtime, 1 << 20);
    let example = parquet_file(40);
    systole_testkit::fuzz::run([&example], |bytes| {
        let rows = read(&runner, bytes, 1 << 20, &["n".into()]).map(|(rows, _)| rows.len());
        // libFuzzer may well make another valid file.
        assert!(cfg!(fuzzing) || !rows.is_ok_and(|rows| rows != 40));
    });
}

#[test]
fn sparks_timestamps_reach_the_year_9999_and_enums_are_their_symbols() {
    let schema = "message m { required group g { required int96 at; } required binary state (ENUM); }";
    let schema = Arc::new(parse_message_type(schema).unwrap());
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, Arc::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<Int96Type>().write_batch(&[Int96::from(vec![1000, 0, 5_373_484])], None, None).unwrap();
    column.close().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<ByteArrayType>().write_batch(&["USED".into()], None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (rows, _) =
        read(&TaskRunner::for_test(&runtime, 1 << 20), &writer.into_inner().unwrap(), 1 << 20, &[]).unwrap();
    assert_eq!(rows, [[r#"{"at":"9999-12-31T00:00:00.000001Z"}"#, "USED"]]);
}

/// Whether a file is read, and as what, does not depend on where it is cut into chunks.
fn fuzz_snapshots(examples: &[&[u8]]) {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let runner = TaskRunner::for_test(&runtime, 1 << 20);
    systole_testkit::fuzz::run(examples, |bytes| {
        let rows = |chunk| read(&runner, bytes, chunk, &["id".into()]).ok().map(|(rows, _)| rows);
        let (whole, cut) = (rows(1 << 20), rows(16 + bytes.len() as u64 / 4));
        assert!(whole == cut || cut.is_none() && has_stray_mark(bytes), "{whole:?} against {cut:?}");
    });
}

/// Avro is cut at its mark, so a file that has that elsewhere than behind its header and blocks may be refused.
fn has_stray_mark(file: &[u8]) -> bool {
    let Ok(container) = avro::Container::open(file, &[]) else { return false };
    let mut rest = systole_core::binary::Reader::new(&file[container.start as usize..]);
    let blocks = std::iter::from_fn(|| container.next_block(&mut rest)).count();
    file.windows(MARK.len()).filter(|bytes| *bytes == container.sync_marker).count() > 1 + blocks
}

#[test]
fn fuzz_csv_snapshots() {
    fuzz_snapshots(&[
        b"id,b\n1,\"x\"\"\r\ny\"\n\n2,\n",
        b"\xef\xbb\xbfTitle\r\nsep=;\r\nID;b\r\n1;\xe9\r\n;\r\n",
        b"id,b\n1,\"15\\\" \\\\\"\n2,15\" x\n",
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
    let decimal = r#"{"type":"fixed","name":"F","size":1,"logicalType":"decimal","precision":2,"scale":1}"#;
    let logical = [decimal, r#""F""#, r#"{"type":"long","logicalType":"timestamp-millis"}"#];
    let nested = [r#"{"type":"map","values":{"type":"array","items":"double"}}"#, r#"{"type":"enum","symbols":["x"]}"#];
    fuzz_snapshots(&[
        &avro_file(&plain, 1, b"\x02\x02x\x01\0\0\x80\x3f\x02"),
        &avro_file(&logical, 1, b"\x63\x9d\x02"),
        &avro_file(&nested, 1, b"\x02\x02k\x02\0\0\0\0\0\0\0\0\0\0\0"),
    ]);
}

/// Writers choose the mark at random, so it takes a contrived file.
#[test]
fn avro_with_its_mark_in_its_data_is_read_whole_or_refused() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (runner, file) = (TaskRunner::for_test(&runtime, 1 << 20), avro_file(&[r#""long""#], 320, &MARK.repeat(20)));
    assert!(has_stray_mark(&file) && !has_stray_mark(&avro_file(&[r#""long""#], 1, b"0")));
    assert_eq!(read(&runner, &file, 1 << 20, &[]).unwrap().0.len(), 320);
    assert!(read(&runner, &file, 64, &[]).unwrap_err().to_string().contains("damaged"));
}

#[test]
fn a_small_avro_file_cannot_stand_for_a_vast_one() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let refusal =
        |file: Vec<u8>| read(&TaskRunner::for_test(&runtime, 1 << 20), &file, 1 << 20, &[]).unwrap_err().to_string();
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
    let list = r#"{"type":"record","name":"L","fields":[{"name":"next","type":["null","L"]}]}"#;
    assert!(refusal(avro_file(&[list], 1, b"\0")).contains("contains itself"));
}
