//! Chooses a file's encoding. `chardetng` guesses the code pages.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1250, WINDOWS_1252};

/// The bytes that [`utf16`] needs.
pub(super) const SIGNATURE_BYTES: usize = 8;

/// The guess is made from this many bytes of words, since `chardetng` is too slow for a whole large file.
const SAMPLE_BYTES: usize = 64 << 10;

/// A longer line is looked at in pieces.
const MAX_LINE_BYTES: u64 = 1 << 20;

/// The encoding of a file of any size.
///
/// A file that is partly UTF-8 counts as UTF-8, so that decoding names the first line that is not.
pub fn detect(file: impl Read) -> io::Result<&'static Encoding> {
    let mut file = BufReader::new(file);
    if let Some((encoding, _)) = declared(file.fill_buf()?) {
        return Ok(encoding);
    }
    let words = non_ascii_words(file)?;
    // Now and then a word in a code page is valid UTF-8 by chance.
    let in_utf8 = words.iter().filter(|word| str::from_utf8(word).is_ok()).count();
    if in_utf8 > 0 && 10 * in_utf8 >= words.len() {
        return Ok(UTF_8);
    }
    Ok(guess_code_page(&Vec::from_iter(words).join(&b' ')))
}

/// The encoding that a file's first bytes show, and the length of its byte-order mark.
pub fn declared(start: &[u8]) -> Option<(&'static Encoding, usize)> {
    Encoding::for_bom(start).or(match start {
        [1..=255, 0, ..] => Some((UTF_16LE, 0)),
        [0, 1..=255, ..] => Some((UTF_16BE, 0)),
        _ => None,
    })
}

/// The kind of UTF-16 that a file of records begins in. Without a byte-order mark, every other byte must be
/// zero: a stray zero at the start of a log is no reason to misread all of it.
pub fn utf16(start: &[u8]) -> Option<&'static Encoding> {
    if let Some((marked, _)) = Encoding::for_bom(start) {
        return (marked != UTF_8).then_some(marked);
    }
    match start.first_chunk::<SIGNATURE_BYTES>()?.map(|byte| byte == 0) {
        [false, true, false, true, false, true, false, true] => Some(UTF_16LE),
        [true, false, true, false, true, false, true, false] => Some(UTF_16BE),
        _ => None,
    }
}

/// The first distinct words that are not ASCII. A sign on its own is no word: a column of `£` would read as Polish.
fn non_ascii_words(mut file: impl BufRead) -> io::Result<BTreeSet<Vec<u8>>> {
    let is_letter = |byte: &u8| byte.is_ascii_alphabetic() || !byte.is_ascii();
    // In East Asian code pages, the second byte of a character may be any from `@` on.
    let in_one_word = |a: &u8, b: &u8| if a.is_ascii() { is_letter(a) && is_letter(b) } else { *b >= b'@' };
    let mut words = BTreeSet::new();
    let mut sampled = 0;
    let mut line = Vec::new();
    while sampled < SAMPLE_BYTES && file.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
        if !line.is_ascii() {
            for word in line.chunk_by(in_one_word).filter(|word| word.len() > 1 && !word.is_ascii()) {
                if words.insert(word.to_vec()) {
                    sampled += word.len();
                }
            }
        }
        line.clear();
    }
    Ok(words)
}

/// `chardetng` is made for pages of prose. Its two usual mistakes on a few names are put right here.
fn guess_code_page(words: &[u8]) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&[b" ", words, b" "].concat(), true);
    let guess = detector.guess(None, Utf8Detection::Deny);
    let guessed = guess.decode_without_bom_handling(words).0;

    // Words of nothing but accented letters, such as `Ñî÷è`, are Cyrillic: `Сочи`.
    let is_accented = |letter: char| matches!(letter, 'À'..='ž') && letter.is_alphabetic();
    if !words.iter().any(u8::is_ascii_alphabetic) && guessed.contains(is_accented) {
        return detector.guess(Some(b"ru"), Utf8Detection::Deny);
    }
    let western = WINDOWS_1252.decode_without_bom_handling(words).0;
    if is_weak_evidence(&western, &guessed, guess) { WINDOWS_1252 } else { guess }
}

/// Whether too little speaks for the `guessed` words to overrule the `western` ones, which are in the most common
/// code page. One letter is too little, since `Liège` is not `Ličge`. But Central European names often differ in
/// only one, so for Windows-1250 it is enough if several words have it.
fn is_weak_evidence(western: &str, guessed: &str, guess: &Encoding) -> bool {
    let differing: BTreeSet<char> = western.chars().filter(|c| !c.is_ascii() && !guessed.contains(*c)).collect();
    let [letter] = Vec::from_iter(differing)[..] else { return false };
    let words_with_letter = western.split(' ').filter(|word| word.contains(letter)).count();
    // Both code pages have these letters, but Western languages hardly use them.
    let has_caron = western.contains(['š', 'Š', 'ž', 'Ž']);
    // `è` is far more common in the West than the other letters that differ.
    let enough_words = if letter == 'è' { 6 } else { 3 };
    let is_central = guess == WINDOWS_1250 && (has_caron || words_with_letter >= enough_words);
    letter.is_alphabetic() && !is_central
}
