//! A reader that inflates a run of gzip members.

use std::io::{self, BufRead, BufReader, Read};

use isal_sys::igzip_lib as isal;

const INPUT_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, PartialEq)]
enum Part {
    Between,
    Header,
    Body,
}

/// Every member is read. One that is cut short or damaged is an error, never an early end.
pub(crate) struct Inflater<R> {
    input: BufReader<R>,
    state: Box<isal::inflate_state>,
    /// `isal_inflate` would read the header too, but forgets its flags if it comes in two reads.
    header: isal::isal_gzip_header,
    part: Part,
}

impl<R: Read> Inflater<R> {
    pub(crate) fn new(stored: R) -> Self {
        // SAFETY: both are C structs of integers and raw pointers, for which zero is a valid value.
        let (state, header) = unsafe { (Box::new_zeroed().assume_init(), std::mem::zeroed()) };
        Self { input: BufReader::with_capacity(INPUT_BYTES, stored), state, header, part: Part::Between }
    }

    /// Skips the zeros that some writers pad with, and says whether another member follows.
    fn begin_member(&mut self) -> io::Result<bool> {
        loop {
            let input = self.input.fill_buf()?;
            match input.iter().take_while(|&&byte| byte == 0).count() {
                0 if input.is_empty() => return Ok(false),
                0 => break,
                zeros => self.input.consume(zeros),
            }
        }
        // SAFETY: each pointer is to a live struct of the right type.
        unsafe {
            isal::isal_inflate_init(&mut *self.state);
            isal::isal_gzip_header_init(&mut self.header);
        }
        self.state.crc_flag = isal::ISAL_GZIP;
        self.part = Part::Header;
        Ok(true)
    }

    /// Takes one step through the current member, and gives the number of bytes that came out.
    fn step(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let input = self.input.fill_buf()?;
        let (offered, room) = (input.len(), out.len().min(u32::MAX as usize));
        let state = &mut *self.state;
        (state.next_in, state.avail_in) = (input.as_ptr().cast_mut(), offered as u32);
        (state.next_out, state.avail_out) = (out.as_mut_ptr(), room as u32);
        // SAFETY: the state is initialised, and its two buffers are valid for the lengths given.
        // ISA-L only reads the input, and keeps its own copy of what it needs from either.
        let code = unsafe {
            match self.part {
                Part::Header => isal::isal_read_gzip_header(state, &mut self.header),
                _ => isal::isal_inflate(state),
            }
        };
        let made = room - state.avail_out as usize;
        self.input.consume(offered - state.avail_in as usize);
        if code < 0 {
            return Err(damaged(code));
        }
        if self.part == Part::Header && code == 0 {
            self.part = Part::Body;
        } else if state.block_state == isal::isal_block_state_ISAL_BLOCK_FINISH {
            self.part = Part::Between;
        } else if offered == 0 && made == 0 {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the gzip data is cut short"));
        }
        Ok(made)
    }
}

impl<R: Read> Read for Inflater<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < out.len() && (self.part != Part::Between || self.begin_member()?) {
            filled += self.step(&mut out[filled..])?;
        }
        Ok(filled)
    }
}

fn damaged(code: i32) -> io::Error {
    let cause = match code {
        isal::ISAL_INCORRECT_CHECKSUM => "the gzip data is damaged: its checksum is wrong",
        isal::ISAL_INVALID_WRAPPER => "the gzip data is followed by something that is not gzip",
        _ => "the gzip data is damaged",
    };
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
