//! Draws from the distributions that the sample is made of.

use fastrand::Rng;

/// One of `choices`, each as likely as its weight.
pub(super) fn weighted<'a, T, const N: usize>(rng: &mut Rng, choices: &'a [(u32, T); N]) -> &'a T {
    let mut ticket = rng.u32(..choices.iter().map(|(weight, _)| weight).sum::<u32>());
    let mut index = 0;
    while ticket >= choices[index].0 {
        ticket -= choices[index].0;
        index += 1;
    }
    &choices[index].1
}

/// A draw from the standard normal distribution, near enough.
pub(super) fn normal(rng: &mut Rng) -> f64 {
    ((0..4).map(|_| rng.f64()).sum::<f64>() - 2.0) * 3f64.sqrt()
}

/// A length of time with the long tail that waits have. Half are below `median`.
pub(super) fn around(rng: &mut Rng, median: i64, spread: f64) -> i64 {
    1 + (median as f64 * (spread * normal(rng)).exp()) as i64
}
