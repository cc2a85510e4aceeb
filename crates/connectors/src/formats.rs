//! Refuses a file that is in another format than its reader's, which would give nothing but dead letters.
//!
//! A refusal has the kind [`ErrorKind::Unsupported`], and names the format.

use std::collections::HashMap;
use std::io::{self, Cursor, ErrorKind, Read};

use systole_config::sheet::SEPARATORS;

/// A format is told from this many plain bytes.
const HEAD_BYTES: usize = 16 << 10;

/// The same bytes, unless they are clearly not JSON records. Broken JSON is left to become dead letters.
pub(super) fn expect_json<'a>(plain: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    expect(plain, "JSON", |head| binary_format(head).or_else(|| other_than_json(head)))
}

/// The same bytes, unless they are in a known binary format.
pub fn expect_lines<'a>(plain: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    expect(plain, "lines of text", binary_format)
}

fn expect<'a>(
    mut plain: impl Read + 'a,
    expected: &str,
    other_format: fn(&[u8]) -> Option<&'static str>,
) -> io::Result<Box<dyn Read + 'a>> {
    let mut head = Vec::new();
    // The records before a fault are still to be read, so the fault is returned after them.
    if let Err(fault) = plain.by_ref().take(HEAD_BYTES as u64).read_to_end(&mut head) {
        return Ok(Box::new(Cursor::new(head).chain(FailingReader(Some(fault)))));
    }
    match other_format(&head) {
        Some(format) => Err(io::Error::new(
            ErrorKind::Unsupported,
            format!("it is {format}, not {expected}; convert it, or move it out of the input"),
        )),
        None => Ok(Box::new(Cursor::new(head).chain(plain))),
    }
}

struct FailingReader(Option<io::Error>);

impl Read for FailingReader {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(self.0.take().unwrap_or_else(|| io::Error::other("an earlier read has failed")))
    }
}

/// The binary format that `head` begins with. Where a signature is a plain word, a byte that is not text must follow it.
pub fn binary_format(head: &[u8]) -> Option<&'static str> {
    let is_binary = has_control_bytes(&head[..head.len().min(32)]);
    Some(match head {
        [b'O', b'b', b'j', 1, ..] => "Avro",
        [b'P', b'A', b'R', b'1' | b'E', ..] if is_binary => "Parquet",
        [b'O', b'R', b'C', ..] if is_binary => "ORC",
        [b'S', b'E', b'Q', 1..=6, ..] => "a Hadoop SequenceFile",
        [b'R', b'C', b'F', 1, ..] => "a Hive RCFile",
        [0xd0, 0xcf, 0x11, 0xe0, ..] => "an Excel workbook or another office document",
        _ if head.starts_with(b"ARROW1\0\0") => "Arrow",
        _ if head.starts_with(b"SQLite format 3\0") => "an SQLite database",
        _ if head.starts_with(b"%PDF-") => "PDF",
        _ => return None,
    })
}

/// Whether one byte in fifty is a control character. Zeros do not count, since a crash leaves them in logs.
fn has_control_bytes(head: &[u8]) -> bool {
    50 * head.iter().filter(|byte| matches!(byte, 1..=8 | 14..=26 | 28..=31)).count() > head.len()
}

/// What a file is if no JSON record begins in its head.
fn other_than_json(head: &[u8]) -> Option<&'static str> {
    let text = head.strip_prefix("\u{feff}".as_bytes()).unwrap_or(head).trim_ascii_start();
    if text.starts_with(b"{") || has_record(text) {
        None
    } else if text.starts_with(b"<?xml") {
        Some("XML")
    } else if has_control_bytes(text) {
        Some("binary data")
    } else {
        is_csv(text).then_some("CSV")
    }
}

/// Whether a JSON object begins where a record may: on a new line, or after another object.
fn has_record(text: &[u8]) -> bool {
    memchr::memchr_iter(b'{', text).any(|at| {
        let before = text[..at].iter().rfind(|byte| !b" \t[,\0".contains(byte));
        let after = text[at + 1..].trim_ascii_start();
        // Within a CSV field, the quote would be doubled.
        let is_object = matches!(after, [] | [b'"' | b'}', ..]) && !after.starts_with(b"\"\"");
        is_object && matches!(before, None | Some(b'\n' | b'\r' | b'}'))
    })
}

/// Whether most rows have the same number of fields, by one of the usual separators.
fn is_csv(text: &[u8]) -> bool {
    // A piece of a JSON record has commas too. Within a CSV field, its quotes would be doubled or escaped.
    let has_json_name = |line: &[u8]| line.windows(3).any(|run| !b"\"\\".contains(&run[0]) && run[1..] == *b"\":");
    // A header has no such name, whatever the fields below it hold. Indented JSON has one at the start of a line.
    let mut lines = text.split(|byte| matches!(byte, b'\n' | b'\r'));
    let is_json_piece = lines.next().is_some_and(has_json_name)
        || lines.any(|line| line.first().is_some_and(u8::is_ascii_whitespace) && has_json_name(line));
    let has_columns = |separator: u8| {
        let mut builder = csv::ReaderBuilder::new();
        let reader = builder.has_headers(false).flexible(true).delimiter(separator).from_reader(text);
        let mut rows_by_width: HashMap<usize, usize> = HashMap::new();
        for row in reader.into_byte_records().flatten() {
            *rows_by_width.entry(row.len()).or_default() += 1;
        }
        let all: usize = rows_by_width.values().sum();
        // A single line with commas may as well be a sentence.
        let is_sentence = all == 1 && text.windows(2).any(|pair| pair == [separator, b' ']);
        let is_usual = |(width, rows): (&usize, &usize)| *width > 1 && 2 * rows >= all && (*rows > 1 || all == 1);
        !is_sentence && rows_by_width.iter().any(is_usual)
    };
    !is_json_piece && SEPARATORS.into_iter().any(has_columns)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<Vec<u8>, String> {
        let mut same = Vec::new();
        let outcome = expect_json(bytes).and_then(|mut plain| plain.read_to_end(&mut same));
        outcome.map(|_| same).map_err(|cause| cause.to_string())
    }

    #[test]
    fn another_format_is_refused_by_name() {
        let long = "1,2020-02-24,\"a, b\"\n".repeat(2000);
        let uncompressed = "PAR1\x15\0".to_owned() + &"{\"a\":1}\n".repeat(2000);
        for (bytes, format) in [
            (&b"Obj\x01\x04\x16avro.schema\n{\"type\":\"record\"}"[..], "Avro"),
            (b"PAR1\x15\x04\x15\x10\n{\"a\":1}", "Parquet"),
            (b"ORC\x11\0\0\n\x06\x12\x04\x08\x03", "ORC"),
            (b"SEQ\x06\x19org.apache.hadoop.io.Text", "a Hadoop SequenceFile"),
            (b"\xd0\xcf\x11\xe0\xa1\xb1", "an Excel workbook"),
            (b"<?xml version=\"1.0\"?><a/>", "XML"),
            (b"\x08\x96\x01\x12\x07testing", "binary data"),
            (b"id,at,n\na,1,2\n", "CSV"),
            (b"a,1582502400000,2\n", "CSV"),
            (b"\xef\xbb\xbfReadings\r\n\r\n\"id\";\"n\"\r\n\"a\";1,5\r\n", "CSV"),
            (b"id\tn\ra\t1\r", "CSV"),
            (b"id,body\n1,\"{\"\"a\"\":1,\"\"b\"\":2}\"\n2,\"{\\\"a\\\":1}\"\n", "CSV"),
            (b"t\tattrs\n1\t{\"a\":1}\n2\t{\"a\":2}\n", "CSV"),
            (b"id,mood\n1,\":)\"\n", "CSV"),
            (long.as_bytes(), "CSV"),
            (uncompressed.as_bytes(), "Parquet"),
        ] {
            let error = read(bytes).unwrap_err();
            assert!(error.starts_with(&format!("it is {format}")), "{error}");
        }
    }

    #[test]
    fn json_with_or_without_faults_passes_unchanged() {
        let long = "{\"a\":1,\"b\":2}\n".repeat(2000);
        for bytes in [
            &b""[..],
            b"\0\0\0\0\0\0",
            b"[\n  {\n    \"a\": 1,\n    \"b\": 2\n  }\n]",
            b"a,b\nc,d\n{\"a\":1}\n",
            b"1,\"b\":2}{\"a\":1,\"b\":2}",
            b"\"a\":1,\"b\":2}",
            b"1,\n  \"b\": 2,\n  \"c\": 3,\n",
            b"{a:1,b:2}\n{a:3,b:4}\n",
            b"Bad Gateway\n",
            b"Sorry, try again\n",
            b"ORCHARD\nSEQUEL\n",
            long.as_bytes(),
        ] {
            assert_eq!(read(bytes).as_deref(), Ok(bytes), "{}", bytes.escape_ascii());
        }
    }
}
