//! Text as people and their editors save it.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The text of a file that a user wrote.
///
/// A byte-order mark decides the encoding. Without one, UTF-16 is known by its zero bytes, and
/// what is not UTF-8 is read as Windows-1252, which is what Western spreadsheets save, unless
/// it shows signs of being something else.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes) {
        (Some(marked), _) => marked,
        (None, [1..=255, 0, ..]) => (UTF_16LE, 0),
        (None, [0, 1..=255, ..]) => (UTF_16BE, 0),
        (None, _) if std::str::from_utf8(bytes).is_ok() => (encoding_rs::UTF_8, 0),
        (None, _) => (western(bytes)?, 0),
    };
    let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) else {
        return Err(format!("not valid {}; save the file as UTF-8", encoding.name()));
    };
    if text.contains('\0') {
        return Err("not a text file; save it as UTF-8 text, uncompressed".into());
    }
    Ok(text.into_owned())
}

/// Windows-1252, unless that would garble the text: part of it is UTF-8, or it has a whole word
/// outside ASCII, as the code pages of other scripts do.
fn western(bytes: &[u8]) -> Result<&'static Encoding, String> {
    let is_foreign = |line: &[u8]| {
        line.utf8_chunks().any(|chunk| !chunk.valid().is_ascii())
            || line.windows(3).any(|run| run.iter().all(|byte| !byte.is_ascii()))
    };
    let lines = || bytes.split(|&byte| byte == b'\n');
    // Binary files have a message of their own.
    if bytes.contains(&0) || !lines().any(is_foreign) {
        return Ok(WINDOWS_1252);
    }
    let line = 1 + lines().take_while(|line| std::str::from_utf8(line).is_ok()).count();
    Err(format!("line {line} is not UTF-8, and the encoding cannot be told; save the file as UTF-8"))
}

#[cfg(test)]
mod tests {
    use super::decode;

    const TEXT: &str = "code,name\r\n1,Montréal €\r\n";

    #[test]
    fn every_usual_encoding_gives_the_same_text() {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{TEXT}");
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), TEXT);
            }
        }
        assert_eq!(decode(b"code,name\r\n1,Montr\xe9al \x80\r\n").unwrap(), TEXT);
    }

    #[test]
    fn other_code_pages_and_mixtures_are_not_guessed_at() {
        for second_line in [&b"\xcc\xee\xf1\xea\xe2\xe0"[..], b"Montr\xc3\xa9al or Qu\xe9bec"] {
            let error = decode(&[b"name\n", second_line].concat()).unwrap_err();
            assert!(error.starts_with("line 2 is not UTF-8"), "{error}");
        }
        assert_eq!(decode(b"Concei\xe7\xe3o").unwrap(), "Conceição");
    }

    #[test]
    fn what_is_not_text_is_refused() {
        assert!(decode(b"\x1f\x8b\x08\0\0\0").unwrap_err().contains("not a text file"));
        assert!(decode(b"\xff\xfea\0b").unwrap_err().contains("UTF-16LE"));
    }
}
