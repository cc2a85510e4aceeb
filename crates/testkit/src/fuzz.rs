//! Fuzz targets are the unit tests whose names begin with `fuzz_`.
//!
//! In the suite each gets its examples and a few hundred seeded mutations of them, so that it keeps working.
//! `scripts/fuzz` builds the same tests with `--cfg fuzzing`, and libFuzzer then makes the inputs.

/// Calls `check`, which must not panic, hang or take much memory, with `examples` and what can be made of them.
pub fn run(examples: impl IntoIterator<Item = impl AsRef<[u8]>>, mut check: impl FnMut(&[u8])) {
    let examples: Vec<_> = examples.into_iter().map(|example| example.as_ref().to_vec()).collect();
    assert!(!examples.is_empty());
    for example in &examples {
        check(example);
    }
    driver::explore(&examples, &mut check);
}

/// The same for a parser of text.
pub fn run_on_text(examples: impl IntoIterator<Item = impl AsRef<[u8]>>, mut check: impl FnMut(&str)) {
    run(examples, |bytes| check(&String::from_utf8_lossy(bytes)));
}

/// A file of the repository.
pub fn file(path: &str) -> Vec<u8> {
    std::fs::read(crate::repository(path)).unwrap()
}

/// The first lines of such a file, without their ends.
pub fn lines(path: &str) -> Vec<Vec<u8>> {
    file(path).split(|byte| *byte == b'\n').take(40).map(|line| line.trim_ascii_end().to_vec()).collect()
}

#[cfg(not(fuzzing))]
mod driver {
    const MUTATIONS: usize = 300;

    pub(super) fn explore(examples: &[Vec<u8>], check: &mut dyn FnMut(&[u8])) {
        let mut rng = fastrand::Rng::with_seed(1);
        for example in examples.iter().cycle().take(MUTATIONS) {
            let mut input = example.clone();
            for _ in 0..rng.usize(1..4) {
                let start = rng.usize(..=input.len());
                let end = input.len().min(start + rng.usize(..3));
                let byte = rng.choice(example).copied().filter(|_| rng.bool()).unwrap_or_else(|| rng.u8(..));
                input.splice(start..end, rng.bool().then_some(byte));
            }
            check(&input);
        }
    }
}

#[cfg(fuzzing)]
mod driver {
    use std::cell::Cell;
    use std::ffi::{CString, c_char, c_int};

    type Check<'a> = &'a mut dyn FnMut(&[u8]);

    unsafe extern "C" {
        fn LLVMFuzzerRunDriver(
            count: *mut c_int,
            arguments: *mut *const *const c_char,
            call: extern "C" fn(*const u8, usize) -> c_int,
        ) -> c_int;
    }

    thread_local! {
        /// A [`Check`]. libFuzzer passes nothing of ours to its callback.
        static CHECK: Cell<*mut ()> = const { Cell::new(std::ptr::null_mut()) };
    }

    /// A panic cannot leave it, so it aborts, and libFuzzer saves the input.
    extern "C" fn call(input: *const u8, length: usize) -> c_int {
        // SAFETY: `explore` is further up this thread's stack, and libFuzzer lends `length` bytes.
        let (check, input) =
            unsafe { (&mut *CHECK.get().cast::<Check<'_>>(), std::slice::from_raw_parts(input, length)) };
        check(input);
        0
    }

    /// `FUZZ_ARGUMENTS` has libFuzzer's arguments, a line each. The examples go to the folder `corpus`.
    pub(super) fn explore(examples: &[Vec<u8>], mut check: Check<'_>) {
        for (number, example) in examples.iter().enumerate() {
            std::fs::write(format!("corpus/example-{number}"), example).unwrap();
        }
        let text = format!("fuzz\n{}", std::env::var("FUZZ_ARGUMENTS").unwrap());
        let owned: Vec<_> = text.lines().map(|argument| CString::new(argument).unwrap()).collect();
        let pointers: Vec<_> = owned.iter().map(|argument| argument.as_ptr()).chain([std::ptr::null()]).collect();
        CHECK.set((&raw mut check).cast());
        // SAFETY: the arguments and the check outlive the call.
        assert_eq!(unsafe { LLVMFuzzerRunDriver(&mut (owned.len() as c_int), &mut pointers.as_ptr(), call) }, 0);
    }
}
