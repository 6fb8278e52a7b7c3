//! Doubly linked lists of slots. Several lists share one [`Links`]; a slot is in at most one.

use crate::column::{NO_SLOT, Slot, cell};

#[derive(Clone, Copy, Default)]
struct Node<T> {
    older: Slot,
    newer: Slot,
    tag: T,
}

/// The ends of one list, and the total weight between them.
#[derive(Clone, Copy)]
pub(crate) struct List {
    oldest: Slot,
    newest: Slot,
    weight: u64,
}

impl Default for List {
    fn default() -> Self {
        Self { oldest: NO_SLOT, newest: NO_SLOT, weight: 0 }
    }
}

impl List {
    #[inline]
    pub(crate) fn oldest(&self) -> Option<Slot> {
        (self.oldest != NO_SLOT).then_some(self.oldest)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.oldest == NO_SLOT
    }

    #[inline]
    pub(crate) fn weight(&self) -> u64 {
        self.weight
    }
}

/// Each slot's neighbours, and a tag of the owner's: usually which list the slot is in.
#[derive(Default)]
pub(crate) struct Links<T> {
    nodes: Vec<Node<T>>,
}

impl<T: Copy + Default> Links<T> {
    #[inline]
    pub(crate) fn tag(&self, slot: Slot) -> T {
        self.nodes[slot as usize].tag
    }

    /// Makes `slot` the newest of `list`.
    #[inline]
    pub(crate) fn push(&mut self, list: &mut List, slot: Slot, weight: u64, tag: T) {
        let older = list.newest;
        *cell(&mut self.nodes, slot, Node::default) = Node { older, newer: NO_SLOT, tag };
        match self.nodes.get_mut(older as usize) {
            Some(node) => node.newer = slot,
            None => list.oldest = slot,
        }
        list.newest = slot;
        list.weight += weight;
    }

    /// Takes `slot` out of `list`, which must hold it.
    #[inline]
    pub(crate) fn unlink(&mut self, list: &mut List, slot: Slot, weight: u64) {
        let Node { older, newer, .. } = self.nodes[slot as usize];
        match self.nodes.get_mut(older as usize) {
            Some(node) => node.newer = newer,
            None => list.oldest = newer,
        }
        match self.nodes.get_mut(newer as usize) {
            Some(node) => node.older = older,
            None => list.newest = older,
        }
        list.weight -= weight;
    }

    /// Asserts that `list` is well linked and weighs what it says, and returns it oldest first.
    #[cfg(test)]
    pub(crate) fn audit(&self, list: &List, weight: impl Fn(Slot) -> u64) -> Vec<Slot> {
        let mut slots = Vec::new();
        let (mut older, mut slot) = (NO_SLOT, list.oldest);
        while slot != NO_SLOT {
            assert_eq!(self.nodes[slot as usize].older, older);
            slots.push(slot);
            (older, slot) = (slot, self.nodes[slot as usize].newer);
        }
        assert_eq!(list.newest, older);
        assert_eq!(list.weight, slots.iter().map(|&slot| weight(slot)).sum());
        slots
    }
}
