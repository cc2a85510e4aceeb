//! Rows of small tables that are held in memory, with every value as text.

pub(super) type TextRow<const N: usize> = [Option<String>; N];

pub(super) fn texts<const N: usize>(row: &TextRow<N>) -> [Option<&str>; N] {
    row.each_ref().map(Option::as_deref)
}
