//! Text of any size that may be UTF-16, which is what PowerShell and a spreadsheet's "Unicode text" write.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The bytes that [`utf16`] needs.
const SIGNATURE_BYTES: u64 = 8;

/// The kind of UTF-16 that a file begins in. Without a byte-order mark, every other byte must be
/// zero: a stray zero at the start of a log is no reason to misread all of it.
pub(crate) fn utf16(start: &[u8]) -> Option<&'static Encoding> {
    if let Some((marked, _)) = Encoding::for_bom(start) {
        return (marked != UTF_8).then_some(marked);
    }
    match start.first_chunk::<{ SIGNATURE_BYTES as usize }>()?.map(|byte| byte == 0) {
        [false, true, false, true, false, true, false, true] => Some(UTF_16LE),
        [true, false, true, false, true, false, true, false] => Some(UTF_16BE),
        _ => None,
    }
}

/// The same text in UTF-8 if it is UTF-16, and otherwise the bytes as they are.
pub(crate) fn without_utf16<'a>(mut bytes: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut start = Vec::new();
    bytes.by_ref().take(SIGNATURE_BYTES).read_to_end(&mut start)?;
    let (encoding, bytes) = (utf16(&start), Cursor::new(start).chain(bytes));
    let Some(encoding) = encoding else { return Ok(Box::new(bytes)) };
    let decoder = encoding.new_decoder_with_bom_removal();
    Ok(Box::new(Decoding { input: BufReader::new(bytes), decoder, text: Cursor::default(), next: Next::Text }))
}

/// What follows the text that is decoded.
enum Next {
    Text,
    Fault,
    End,
}

struct Decoding<R> {
    input: BufReader<R>,
    decoder: Decoder,
    text: Cursor<Vec<u8>>,
    next: Next,
}

impl<R: Read> Decoding<R> {
    fn decode_more(&mut self) -> io::Result<()> {
        let (bytes, mut text) = (self.input.fill_buf()?, std::mem::take(&mut self.text).into_inner());
        let ended = bytes.is_empty();
        text.resize(2 * bytes.len() + 8, 0);
        let (outcome, read, written) = self.decoder.decode_to_utf8_without_replacement(bytes, &mut text, ended);
        self.input.consume(read);
        text.truncate(written);
        self.text = Cursor::new(text);
        self.next = match outcome {
            DecoderResult::Malformed(..) => Next::Fault,
            _ if ended => Next::End,
            _ => Next::Text,
        };
        Ok(())
    }
}

impl<R: Read> Read for Decoding<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.text.fill_buf()?.is_empty() {
            match self.next {
                Next::Text => self.decode_more()?,
                Next::End => break,
                Next::Fault => {
                    let cause = format!("it begins as {}, but does not go on so", self.decoder.encoding().name());
                    return Err(io::Error::new(ErrorKind::InvalidData, cause));
                }
            }
        }
        self.text.read(into)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> io::Result<Vec<u8>> {
        let mut text = Vec::new();
        without_utf16(bytes)?.read_to_end(&mut text).map(|_| text)
    }

    #[test]
    fn utf16_of_any_length_becomes_utf8() {
        for (mark, repeats) in [("", 1), ("\u{feff}", 0), ("\u{feff}", 5000)] {
            let text = "{\"an\":\"東京🎬\"}\r\n".repeat(repeats);
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<_> = format!("{mark}{text}").encode_utf16().flat_map(order).collect();
                assert!(read(&bytes).unwrap() == text.as_bytes());
            }
        }
    }

    #[test]
    fn other_bytes_stay_and_broken_utf16_is_an_error() {
        for bytes in [&b""[..], b"\0{\"a\":1}\n", b"\xef\xbb\xbf\xff", &[0; 20]] {
            assert_eq!(read(bytes).unwrap(), bytes);
        }
        for bytes in [&b"\xff\xfea\0b"[..], b"\xff\xfe\0\xd8a\0"] {
            assert_eq!(read(bytes).unwrap_err().to_string(), "it begins as UTF-16LE, but does not go on so");
        }
    }
}
