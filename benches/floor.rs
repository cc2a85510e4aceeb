//! The floor under any replay: the time merely to read and inflate an archive, on all cores.
//!
//! `cargo bench --bench floor -- ARCHIVE` prints a line of `LIBRARY SECONDS PLAIN_BYTES` for Systole's
//! inflater and the two fastest libraries. Every file must be one gzip member, as `scripts/make-heartbeats` writes.

use std::fs::{self, File};
use std::io::Read;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use isal_sys::igzip_lib as isal;

/// Inflates a file with the help of a buffer that the thread keeps, and gives the plain size.
type Inflate = fn(&Path, &mut Vec<u8>) -> Result<u64>;

fn main() -> Result<()> {
    // Cargo passes flags of its own, and no archive when it runs every target.
    let Some(archive) = std::env::args().skip(1).find(|argument| !argument.starts_with('-')) else {
        eprintln!("usage: cargo bench --bench floor -- ARCHIVE");
        return Ok(());
    };
    let mut files = Vec::new();
    list(Path::new(&archive), &mut files).with_context(|| format!("cannot list {archive}"))?;
    files.sort_by(|a, b| b.cmp(a));

    let mut sizes = Vec::new();
    for (library, inflate) in [("Systole", with_ours as Inflate), ("ISA-L", with_isal), ("libdeflate", with_libdeflate)]
    {
        let start = Instant::now();
        let plain = on_all_cores(&files, inflate)?;
        println!("{library} {:.4} {plain}", start.elapsed().as_secs_f64());
        sizes.push(plain);
    }
    ensure!(
        sizes.iter().all(|size| *size == sizes[0]),
        "the libraries disagree on the size: some file has several members"
    );
    Ok(())
}

/// Adds the size and path of each file that a replay would read.
fn list(folder: &Path, files: &mut Vec<(u64, PathBuf)>) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with(['.', '_']) {
            continue;
        }
        match fs::metadata(entry.path())? {
            folder if folder.is_dir() => list(&entry.path(), files)?,
            file => files.push((file.len(), entry.path())),
        }
    }
    Ok(())
}

fn on_all_cores(files: &[(u64, PathBuf)], inflate: Inflate) -> Result<u64> {
    let next = AtomicUsize::new(0);
    let work = || -> Result<u64> {
        let (mut buffer, mut plain) = (Vec::new(), 0);
        while let Some((_, path)) = files.get(next.fetch_add(1, Ordering::Relaxed)) {
            plain += inflate(path, &mut buffer).with_context(|| format!("cannot inflate {}", path.display()))?;
        }
        Ok(plain)
    };
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    thread::scope(|scope| {
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().map_err(|_| anyhow!("a thread panicked"))?).sum()
    })
}

fn with_ours(path: &Path, buffer: &mut Vec<u8>) -> Result<u64> {
    buffer.resize(256 << 10, 0);
    let mut reader = systole_codec::gzip::Inflater::new(File::open(path)?);
    let mut plain = 0;
    loop {
        match reader.read(buffer)? {
            0 => return Ok(plain),
            made => plain += made as u64,
        }
    }
}

fn with_isal(path: &Path, buffer: &mut Vec<u8>) -> Result<u64> {
    buffer.resize(384 << 10, 0);
    let ((stored, room), mut file, mut plain) = (buffer.split_at_mut(128 << 10), File::open(path)?, 0);
    // SAFETY: a C struct of integers and raw pointers, for which zero is a valid value.
    let mut state: Box<isal::inflate_state> = unsafe { Box::new_zeroed().assume_init() };
    // SAFETY: the pointer is to a live struct of the right type.
    unsafe { isal::isal_inflate_init(&mut *state) };
    state.crc_flag = isal::ISAL_GZIP;
    while state.block_state != isal::isal_block_state_ISAL_BLOCK_FINISH {
        if state.avail_in == 0 {
            (state.avail_in, state.next_in) = (file.read(stored)? as u32, stored.as_mut_ptr());
        }
        let offered = state.avail_in;
        (state.next_out, state.avail_out) = (room.as_mut_ptr(), room.len() as u32);
        // SAFETY: the state is initialised, and its two buffers are valid for the lengths given.
        let code = unsafe { isal::isal_inflate(&mut *state) };
        let made = room.len() as u64 - u64::from(state.avail_out);
        ensure!(code >= 0 && (offered > 0 || made > 0), "it is damaged or cut short");
        plain += made;
    }
    Ok(plain)
}

fn with_libdeflate(path: &Path, buffer: &mut Vec<u8>) -> Result<u64> {
    let stored = fs::read(path)?;
    let plain = u32::from_le_bytes(*stored.last_chunk().context("too short for gzip")?) as usize;
    buffer.resize(plain.max(buffer.len()), 0);
    Ok(libdeflater::Decompressor::new().gzip_decompress(&stored, buffer)? as u64)
}
