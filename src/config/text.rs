//! Text as people and their editors save it.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The text of a file that a user wrote.
///
/// A byte-order mark decides the encoding. Without one, UTF-16 is known by its zero bytes, and
/// what is not UTF-8 is read as Windows-1252, which is what Western spreadsheets save.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes) {
        (Some(marked), _) => marked,
        (None, [1..=255, 0, ..]) => (UTF_16LE, 0),
        (None, [0, 1..=255, ..]) => (UTF_16BE, 0),
        (None, _) if std::str::from_utf8(bytes).is_ok() => (encoding_rs::UTF_8, 0),
        (None, _) => (WINDOWS_1252, 0),
    };
    let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) else {
        return Err(format!("not valid {}; save the file as UTF-8", encoding.name()));
    };
    if text.contains('\0') {
        return Err("not a text file; save it as UTF-8 text, uncompressed".into());
    }
    Ok(text.into_owned())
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
    fn what_is_not_text_is_refused() {
        assert!(decode(b"\x1f\x8b\x08\0\0\0").unwrap_err().contains("not a text file"));
        assert!(decode(b"\xff\xfea\0b").unwrap_err().contains("UTF-16LE"));
    }
}
