//! The codes that stand for MSISDNs and IMSIs: DES, used as a one-way function on each 8 bytes.

use std::str::FromStr;

use des::cipher::{BlockCipherEncrypt, KeyInit};
use des::{Des, TdesEde2, TdesEde3};

const BLOCK: usize = 8;
const MAX_BYTES: usize = 40;
const PADDING: u8 = b'#';

/// An [`IdEncoder`] remembers up to two to the power of this many blocks.
const MEMO_BITS: u32 = 14;

/// A cipher with its key. It has no `Debug`, and no accessor for the key.
#[derive(Clone)]
pub(crate) enum EncodingKey {
    Single(Box<Des>),
    Double(Box<TdesEde2>),
    Triple(Box<TdesEde3>),
}

impl FromStr for EncodingKey {
    type Err = &'static str;

    /// The error repeats nothing of `text`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected 16, 32 or 48 hex digits; in a HOCON file, put them in quotes";
        let digits: Option<Vec<_>> = text.trim().chars().map(|digit| digit.to_digit(16)).collect();
        let digits = digits.filter(|digits| digits.len() % 2 == 0).ok_or(EXPECTED)?;
        let bytes: Vec<_> = digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect();
        let key = match bytes.len() {
            8 => Des::new_from_slice(&bytes).map(Box::new).map(Self::Single),
            16 => TdesEde2::new_from_slice(&bytes).map(Box::new).map(Self::Double),
            _ => TdesEde3::new_from_slice(&bytes).map(Box::new).map(Self::Triple),
        };
        key.map_err(|_| EXPECTED)
    }
}

impl EncodingKey {
    /// The block encrypted, and XORed with itself.
    fn scramble(&self, plain: u64) -> u64 {
        let mut block = plain.to_be_bytes().into();
        match self {
            Self::Single(cipher) => cipher.encrypt_block(&mut block),
            Self::Double(cipher) => cipher.encrypt_block(&mut block),
            Self::Triple(cipher) => cipher.encrypt_block(&mut block),
        }
        u64::from_be_bytes(block.into()) ^ plain
    }
}

/// Encodes values on one thread. Numbers share their first digits, and short ones their last block
/// too, so most blocks are remembered and need no DES.
pub(crate) struct IdEncoder<'a> {
    key: &'a EncodingKey,
    /// Blocks and what they scramble to, each in the one slot that it may have.
    memo: Vec<(u64, u64)>,
}

impl<'a> IdEncoder<'a> {
    pub(crate) fn new(key: &'a EncodingKey) -> Self {
        Self { key, memo: vec![(0, key.scramble(0)); 1 << MEMO_BITS] }
    }

    /// Appends the code of `value`, which is empty if that is blank.
    pub(crate) fn encode(&mut self, value: &[u8], code: &mut Vec<u8>) {
        let value = trim_end(value);
        for bytes in value[..value.len().min(MAX_BYTES)].chunks(BLOCK) {
            let mut block = [PADDING; BLOCK];
            block[..bytes.len()].copy_from_slice(bytes);
            let block = u64::from_be_bytes(block);
            let slot = &mut self.memo[(block.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - MEMO_BITS)) as usize];
            if slot.0 != block {
                *slot = (block, self.key.scramble(block));
            }
            let digit = |index: usize| b"0123456789ABCDEF"[(slot.1 >> (60 - 4 * index) & 15) as usize];
            code.extend_from_slice(&std::array::from_fn::<u8, 16, _>(digit));
        }
    }
}

/// Without the white space at its end, which is no part of a value.
pub(super) fn trim_end(value: &[u8]) -> &[u8] {
    let blank = value.iter().rev().take_while(|byte| matches!(byte, b' ' | b'\t'..=b'\r')).count();
    &value[..value.len() - blank]
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "1A2B3C4D5E6F7081";

    fn code(key: &str, value: &str) -> String {
        let mut code = Vec::new();
        IdEncoder::new(&key.parse().unwrap()).encode(value.as_bytes(), &mut code);
        String::from_utf8(code).unwrap()
    }

    #[test]
    fn codes_are_those_of_the_older_encoder() {
        for (value, expected) in [
            ("99900000001", "C428E0E6BB5B3CEE06F838A3B59EB369"),
            ("99900000001  \r", "C428E0E6BB5B3CEE06F838A3B59EB369"),
            ("001010000000001", "8F20E01DA51963CE490B0223DD7F242F"),
            ("12345678", "F8A1802780ED69CE"),
            ("1234567890123456", "F8A1802780ED69CEA33B8CFD52FF5967"),
            ("12345678901234567", "F8A1802780ED69CEA33B8CFD52FF59672BBF404036C0FF5C"),
            ("#", "B30E57C8D946C62F"),
            (" 1", "7FD231D1CCF3C055"),
            ("  ", ""),
        ] {
            assert_eq!(code(KEY, value), expected, "{value:?}");
        }
        assert_eq!(code(KEY, &"12345678".repeat(6)), "F8A1802780ED69CE".repeat(5));
        assert_eq!(code("1b2a3d4c5f6e7180", "#"), code(KEY, "#"), "parity bits and letter case do not count");
    }

    /// From `openssl enc -des-ede` and `-des-ede3`, XORed with the block.
    #[test]
    fn longer_keys_are_triple_des() {
        assert_eq!(code("1A2B3C4D5E6F70810123456789ABCDEF", "12345678"), "6B0735171DA6EC38");
        assert_eq!(code("1A2B3C4D5E6F70810123456789ABCDEFFEDCBA9876543210", "12345678"), "41D400A6307C45CB");
    }

    #[test]
    fn what_is_no_key_is_refused() {
        for text in ["", "1A2B3C4D5E6F708", "1A2B3C4D5E6F70811A", "1A2B3C4D5E6F708G", "+A2B3C4D5E6F7081"] {
            assert!(text.parse::<EncodingKey>().is_err(), "{text}");
        }
    }

    #[test]
    fn the_memo_changes_no_code() {
        let (key, mut random) = (KEY.parse().unwrap(), fastrand::Rng::with_seed(1));
        let mut encoder = IdEncoder::new(&key);
        for _ in 0..30_000 {
            let (block, mut code) = (format!("{:08}", random.u32(..20_000)), Vec::new());
            encoder.encode(block.as_bytes(), &mut code);
            let plain = key.scramble(u64::from_be_bytes(block.as_bytes().try_into().unwrap()));
            assert_eq!(code, format!("{plain:016X}").as_bytes());
        }
    }
}
