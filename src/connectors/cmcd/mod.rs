//! CMCD, the standard in which video players report.

pub(crate) mod line;
