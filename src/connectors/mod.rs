//! The outside systems that records come from and go to.
