//! Vectors indexed by slot number.

/// An entry's place in its store. It is stable while the entry lives, and reused afterwards.
pub(crate) type Slot = u32;

/// The slot number that no entry has.
pub(crate) const NO_SLOT: Slot = Slot::MAX;

/// Returns `column[slot]`, first extending the column with `fill` if it is too short.
#[inline]
pub(crate) fn cell<T>(column: &mut Vec<T>, slot: Slot, fill: impl FnMut() -> T) -> &mut T {
    let index = slot as usize;
    if index >= column.len() {
        extend(column, index + 1, fill);
    }
    &mut column[index]
}

#[cold]
fn extend<T>(column: &mut Vec<T>, len: usize, fill: impl FnMut() -> T) {
    if len > column.capacity() {
        column.reserve_exact(with_headroom(len) - column.len());
    }
    column.resize_with(len, fill);
}

/// The capacity to allocate for `len` items. A cache stops growing at its limit and stays there,
/// so doubling would waste a third of its memory for good.
pub(crate) fn with_headroom(len: usize) -> usize {
    len + len / 8 + 3
}
