//! A slab whose keys know what they point at.

use std::cmp::Ordering;
use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use slab::Slab;

/// Void, and free to be reused, once its item is removed.
pub(crate) struct Key<T>(usize, PhantomData<fn() -> T>);

impl<T> Key<T> {
    pub(super) const FIRST: Self = Self(0, PhantomData);
}

impl<T> Clone for Key<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Key<T> {}

impl<T> PartialEq for Key<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Eq for Key<T> {}

impl<T> PartialOrd for Key<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Ord for Key<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }
}

pub(super) struct Table<T>(Slab<T>);

impl<T> Table<T> {
    /// The key that the next insertion will get.
    pub(super) fn next_key(&self) -> Key<T> {
        Key(self.0.vacant_key(), PhantomData)
    }

    pub(super) fn insert(&mut self, item: T) {
        self.0.insert(item);
    }

    pub(super) fn remove(&mut self, key: Key<T>) -> T {
        self.0.remove(key.0)
    }

    pub(super) fn get(&self, key: Key<T>) -> Option<&T> {
        self.0.get(key.0)
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, item)| item)
    }

    pub(super) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().map(|(_, item)| item)
    }
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Slab::new())
    }
}

impl<T> Index<Key<T>> for Table<T> {
    type Output = T;

    fn index(&self, key: Key<T>) -> &T {
        &self.0[key.0]
    }
}

impl<T> IndexMut<Key<T>> for Table<T> {
    fn index_mut(&mut self, key: Key<T>) -> &mut T {
        &mut self.0[key.0]
    }
}
