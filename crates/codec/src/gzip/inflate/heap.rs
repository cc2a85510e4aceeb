//! Buffers whose size the compiler knows, so that it can leave out checks of bounds.

/// An array that is made on the heap.
pub(super) fn boxed_array<T: Clone, const N: usize>(value: T) -> Box<[T; N]> {
    vec![value; N].try_into().unwrap_or_else(|_| unreachable!())
}
