//! Text as people and their editors save it.

mod stream;

use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1251, WINDOWS_1252};
pub(crate) use stream::{utf16, without_utf16};

/// A larger file of settings is some other file, named by mistake.
const MAX_SETTINGS_BYTES: u64 = 16 << 20;

/// The text of a local file of settings. A lone CR becomes LF, since it must end a comment.
pub(crate) fn read_settings(path: impl AsRef<Path>) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_SETTINGS_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|cause| cause.to_string())? as u64 > MAX_SETTINGS_BYTES {
        return Err(format!("it has over {} MiB, which is the limit", MAX_SETTINGS_BYTES >> 20));
    }
    Ok(decode(&bytes)?.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The text of a file that a user wrote.
///
/// A byte-order mark decides the encoding. Without one, UTF-16 is known by its zero bytes, and
/// what is not UTF-8 is read as Windows-1252, which is what Western spreadsheets save, unless
/// it shows signs of being something else. Of the others, only Russian in Windows-1251 is known.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = match declared(bytes) {
        Some(declared) => declared,
        None if std::str::from_utf8(bytes).is_ok() => (encoding_rs::UTF_8, 0),
        None => (code_page(bytes)?, 0),
    };
    let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) else {
        return Err(format!("not valid {}; save the file as UTF-8", encoding.name()));
    };
    if text.contains('\0') {
        return Err("not a text file; save it as UTF-8 text, uncompressed".into());
    }
    Ok(text.into_owned())
}

/// The encoding that a file's first bytes show, and the length of its byte-order mark.
pub(crate) fn declared(start: &[u8]) -> Option<(&'static Encoding, usize)> {
    Encoding::for_bom(start).or(match start {
        [1..=255, 0, ..] => Some((UTF_16LE, 0)),
        [0, 1..=255, ..] => Some((UTF_16BE, 0)),
        _ => None,
    })
}

/// Whether Windows-1252 would garble the text: part of it is UTF-8, or it has a whole word outside
/// ASCII, as the code pages of other scripts do. Those of DOS and the Mac have letters where it has
/// nothing, or has signs that stand in no word.
fn is_foreign(text: &[u8]) -> bool {
    let is_sign = |byte: u8| matches!(byte, 0x82..=0x84 | 0x86..=0x89 | 0x8b | 0x9b | 0xa4);
    text.utf8_chunks().any(|chunk| !chunk.valid().is_ascii())
        || text.iter().any(|byte| matches!(byte, 0x81 | 0x8d | 0x8f | 0x90 | 0x9d))
        || text.windows(3).any(|run| run[0].is_ascii_alphabetic() && is_sign(run[1]) && run[2].is_ascii_alphabetic())
        || text.windows(3).any(|run| run.iter().all(|byte| !byte.is_ascii()))
}

/// Copies text of any size as UTF-8. Without an encoding it is taken for Windows-1252, as in
/// [`decode`]. Text that does not fit gives [`std::io::ErrorKind::InvalidData`], with its line.
#[cfg(feature = "sql")]
pub(crate) fn transcode(
    from: impl std::io::Read,
    encoding: Option<&'static Encoding>,
    mut to: impl std::io::Write,
) -> std::io::Result<()> {
    use std::io::{BufRead, BufReader, Error, ErrorKind};

    const LONGEST_PIECE: u64 = 1 << 20;
    let mut decoder = encoding.unwrap_or(WINDOWS_1252).new_decoder_with_bom_removal();
    let (mut from, mut piece, mut text, mut line) = (BufReader::new(from), Vec::new(), String::new(), 1);
    loop {
        piece.clear();
        text.clear();
        let ended = from.by_ref().take(LONGEST_PIECE).read_until(b'\n', &mut piece)? == 0;
        let invalid = |what: String| Err(Error::new(ErrorKind::InvalidData, what));
        if encoding.is_none() && !piece.is_ascii() && is_foreign(&piece) {
            return invalid(format!("it is not all UTF-8, and line {line} does not look like Windows-1252"));
        }
        text.reserve(3 * piece.len() + 16);
        let (outcome, _) = decoder.decode_to_string_without_replacement(&piece, &mut text, ended);
        line += memchr::memchr_iter(b'\n', text.as_bytes()).count();
        if outcome != encoding_rs::DecoderResult::InputEmpty {
            return invalid(format!("line {line} is not valid {}", decoder.encoding().name()));
        }
        to.write_all(text.as_bytes())?;
        if ended {
            return to.flush();
        }
    }
}

/// Whether the text is Russian in Windows-1251, and could hardly be anything else.
///
/// Read so, the code pages of other scripts give words with capitals in their middle, no
/// capitalised word at all, or too few vowels.
pub(crate) fn is_russian(bytes: &[u8]) -> bool {
    let text = WINDOWS_1251.decode_without_bom_handling(bytes).0;
    let is_letter = |it: char| matches!(it, 'А'..='я' | 'Ё' | 'ё');
    if !text.chars().all(|it| it.is_ascii() || is_letter(it) || "\u{a0}«»„“”–—№".contains(it)) {
        return false;
    }
    let words = || text.split(|it| !is_letter(it)).filter(|word| word.chars().count() > 2);
    let has_small_rest = |word: &str| word.chars().skip(1).all(char::is_lowercase);
    let odd = words().filter(|word| !has_small_rest(word) && !word.chars().all(char::is_uppercase)).count();
    let vowels = words().flat_map(str::chars).filter(|it| "аеёиоуыэюяАЕЁИОУЫЭЮЯ".contains(*it)).count();
    words().any(|word| word.starts_with(char::is_uppercase) && has_small_rest(word))
        && 5 * odd <= words().count()
        && 10 * vowels >= 3 * words().flat_map(str::chars).count()
}

/// Windows-1252, unless that would garble the text.
fn code_page(bytes: &[u8]) -> Result<&'static Encoding, String> {
    let lines = || bytes.split(|&byte| byte == b'\n');
    // Binary files have a message of their own.
    if bytes.contains(&0) || !lines().any(is_foreign) {
        return Ok(WINDOWS_1252);
    } else if is_russian(bytes) {
        return Ok(WINDOWS_1251);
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
        for second_line in [&b"\xc1\xe8\xde\xed\xe1"[..], b"Montr\xc3\xa9al or Qu\xe9bec", b"M\x87laga", b"M\x81ller"] {
            let error = decode(&[b"name\n", second_line].concat()).unwrap_err();
            assert!(error.starts_with("line 2 is not UTF-8"), "{error}");
        }
        assert_eq!(decode(b"Concei\xe7\xe3o").unwrap(), "Conceição");
    }

    #[test]
    fn russian_is_known_in_windows_1251_and_no_other_code_page_is_taken_for_it() {
        use encoding_rs::{GBK, IBM866, KOI8_R, WINDOWS_1251, WINDOWS_1253, WINDOWS_1255, WINDOWS_1256};
        let russian = "1,Москва\n2,«Северный край» № 2\n3,Орёл\n4,ХМАО\n5,Йошкар-Ола\n";
        assert_eq!(decode(&WINDOWS_1251.encode(russian).0).unwrap(), russian);
        for (encoding, text) in [
            (KOI8_R, "1,Москва\n2,северный край"),
            (IBM866, "1,Москва\n2,северный край"),
            (WINDOWS_1253, "1,Αθήνα\n2,Θεσσαλονίκη\n3,Πάτρα"),
            (WINDOWS_1255, "1,ירושלים\n2,חיפה"),
            (WINDOWS_1256, "1,القاهرة\n2,الرياض"),
            (GBK, "1,北京\n2,上海\n3,广州"),
        ] {
            assert!(decode(&encoding.encode(text).0).is_err(), "{}", encoding.name());
        }
    }

    #[test]
    fn what_is_not_text_is_refused() {
        assert!(decode(b"\x1f\x8b\x08\0\0\0").unwrap_err().contains("not a text file"));
        assert!(decode(b"\xff\xfea\0b").unwrap_err().contains("UTF-16LE"));
    }
}
