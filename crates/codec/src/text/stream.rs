//! Decodes text of any size as it is read.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding};

use super::encoding::{SIGNATURE_BYTES, utf16};

/// The same text in UTF-8 if it is UTF-16, which is what PowerShell writes. Otherwise the bytes as they are.
pub fn without_utf16<'a>(mut bytes: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut start = Vec::new();
    bytes.by_ref().take(SIGNATURE_BYTES as u64).read_to_end(&mut start)?;
    let encoding = utf16(&start);
    let bytes = Cursor::new(start).chain(bytes);
    Ok(match encoding {
        Some(encoding) => Box::new(Decoding::new(bytes, encoding)),
        None => Box::new(bytes),
    })
}

/// Copies text as UTF-8.
pub fn transcode(from: impl Read, encoding: &'static Encoding, mut to: impl io::Write) -> io::Result<()> {
    io::copy(&mut Decoding::new(from, encoding), &mut to)?;
    to.flush()
}

/// What follows the text that is decoded.
enum Next {
    Text,
    Fault,
    End,
}

/// Reads text as UTF-8, without its byte-order mark. Bytes that do not fit the encoding give
/// [`ErrorKind::InvalidData`], with their line.
pub(super) struct Decoding<R> {
    input: BufReader<R>,
    decoder: Decoder,
    text: Cursor<Vec<u8>>,
    /// The line on which the decoded text ends.
    line: usize,
    next: Next,
}

impl<R: Read> Decoding<R> {
    pub(super) fn new(bytes: R, encoding: &'static Encoding) -> Self {
        let decoder = encoding.new_decoder_with_bom_removal();
        Self { input: BufReader::new(bytes), decoder, text: Cursor::default(), line: 1, next: Next::Text }
    }

    fn decode_more(&mut self) -> io::Result<()> {
        let bytes = self.input.fill_buf()?;
        let ended = bytes.is_empty();
        let mut text = std::mem::take(&mut self.text).into_inner();
        // No byte becomes more than three. The rest is for a character that began in the last piece.
        text.resize(3 * bytes.len() + 16, 0);
        let (outcome, read, written) = self.decoder.decode_to_utf8_without_replacement(bytes, &mut text, ended);
        self.input.consume(read);
        text.truncate(written);
        self.line += memchr::memchr_iter(b'\n', &text).count();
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
                    let cause = format!("line {} is not valid {}", self.line, self.decoder.encoding().name());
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
            assert_eq!(read(bytes).unwrap_err().to_string(), "line 1 is not valid UTF-16LE");
        }
    }
}
