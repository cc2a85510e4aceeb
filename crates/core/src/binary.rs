//! Variable-length integers and byte strings, for sorted runs and stored state.

/// Appends values that a [`Reader`] gives back.
pub trait Put {
    /// Appends a number, in fewer bytes the smaller it is.
    fn put_u64(&mut self, value: u64);
    /// Appends the length and then the bytes.
    fn put_bytes(&mut self, bytes: &[u8]);

    /// Appends a signed number in zigzag form, so that small magnitudes take few bytes.
    #[inline]
    fn put_i64(&mut self, value: i64) {
        self.put_u64(((value << 1) ^ (value >> 63)) as u64);
    }

    /// Appends a number that may be absent.
    #[inline]
    fn put_optional(&mut self, value: Option<i64>) {
        self.put_u64(value.is_some().into());
        if let Some(value) = value {
            self.put_i64(value);
        }
    }

    /// Appends the number of items, and then each item with `put`.
    fn put_list<T>(&mut self, items: &[T], mut put: impl FnMut(&mut Self, &T)) {
        self.put_u64(items.len() as u64);
        for item in items {
            put(self, item);
        }
    }
}

impl Put for Vec<u8> {
    #[inline]
    fn put_u64(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }

    #[inline]
    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_u64(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

/// Reads what [`Put`] wrote. Past the end it gives zeros and empty strings and remembers that,
/// so a caller reads all that it expects and asks [`Reader::overran`] once.
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a> {
    rest: &'a [u8],
    overran: bool,
}

impl<'a> Reader<'a> {
    /// A reader at the start of `bytes`.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, overran: false }
    }

    /// Reads one byte.
    #[inline]
    pub fn u8(&mut self) -> u8 {
        let Some((&byte, rest)) = self.rest.split_first() else {
            self.overran = true;
            return 0;
        };
        self.rest = rest;
        byte
    }

    /// Reads what [`Put::put_u64`] wrote.
    #[inline]
    pub fn u64(&mut self) -> u64 {
        let mut value = 0;
        let mut shift = 0;
        loop {
            let byte = self.u8();
            value |= u64::from(byte & 0x7f) << shift;
            shift += 7;
            if byte < 0x80 || shift > 63 {
                return value;
            }
        }
    }

    /// Reads what [`Put::put_i64`] wrote.
    #[inline]
    pub fn i64(&mut self) -> i64 {
        let folded = self.u64();
        (folded >> 1) as i64 ^ -((folded & 1) as i64)
    }

    /// Reads a length or an index that [`Put::put_u64`] wrote.
    #[inline]
    pub fn usize(&mut self) -> usize {
        usize::try_from(self.u64()).unwrap_or(usize::MAX)
    }

    /// Reads what [`Put::put_bytes`] wrote.
    #[inline]
    pub fn bytes(&mut self) -> &'a [u8] {
        let length = self.usize();
        self.take(length)
    }

    /// Reads the next `length` bytes.
    #[inline]
    pub fn take(&mut self, length: usize) -> &'a [u8] {
        let split = self.rest.split_at_checked(length);
        self.overran |= split.is_none();
        let (taken, rest) = split.unwrap_or_default();
        self.rest = rest;
        taken
    }

    /// Reads what [`Put::put_optional`] wrote.
    #[inline]
    pub fn optional(&mut self) -> Option<i64> {
        (self.u8() != 0).then(|| self.i64())
    }

    /// Reads what [`Put::put_list`] wrote.
    ///
    /// Each item must take at least a byte, so that a damaged count cannot ask for much memory.
    pub fn list<T>(&mut self, mut read: impl FnMut(&mut Self) -> T) -> Vec<T> {
        let count = self.usize().min(self.rest.len() + 1);
        (0..count).map(|_| read(self)).collect()
    }

    /// Reads a little-endian number of eight bytes. That form suits values that are never small.
    #[inline]
    pub fn word(&mut self) -> u64 {
        self.take(8).first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
    }

    /// The bytes that have not been read.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Whether every byte has been read.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// Whether a read has gone past the end.
    #[inline]
    pub fn overran(&self) -> bool {
        self.overran
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_come_back_and_an_early_end_is_noticed() {
        let mut bytes = Vec::new();
        let values = [0, 1, -1, 63, -64, 64, 1 << 40, i64::MAX, i64::MIN];
        values.iter().for_each(|&value| bytes.put_i64(value));
        bytes.put_bytes(b"text");
        let mut reader = Reader::new(&bytes);
        assert_eq!(values.map(|_| reader.i64()), values);
        let mut short = Reader::new(&reader.rest()[..4]);
        assert_eq!((reader.bytes(), reader.overran()), (&b"text"[..], false));
        assert_eq!((short.bytes(), short.overran()), (&b""[..], true));
    }
}
