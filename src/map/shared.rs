//! Lookups on any threads while one thread changes the map.
//!
//! There are two copies. Readers use one while the writer changes the other, and then they swap.

use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, PoisonError, RwLock, TryLockError};

use super::PrefixMap;
use crate::addr::Prefix;

#[derive(Debug)]
struct Copies<V> {
    maps: [RwLock<PrefixMap<V>>; 2],
    /// The one that readers are to use.
    published: AtomicUsize,
}

/// Changes a map that [`MapReader`]s on other threads are using. It keeps two copies of the map.
///
/// ```
/// use std::net::Ipv4Addr;
/// use fibline::{MapWriter, PrefixMap};
///
/// let mut writer = MapWriter::new(PrefixMap::new());
/// let reader = writer.reader();
/// writer.insert("198.18.0.0/15".parse()?, 64500);
/// assert!(reader.read().is_empty());
///
/// writer.publish();
/// let found = std::thread::spawn(move || reader.read().lookup(Ipv4Addr::new(198, 18, 0, 1)).copied());
/// assert_eq!(found.join().unwrap(), Some(64500));
/// # Ok::<(), fibline::Error>(())
/// ```
#[derive(Debug)]
pub struct MapWriter<V> {
    copies: Arc<Copies<V>>,
    /// The changes that only the published copy has. No value is a removal.
    behind: Vec<(Prefix, Option<V>)>,
    /// Those that neither has.
    pending: Vec<(Prefix, Option<V>)>,
}

impl<V: Clone> MapWriter<V> {
    /// Readers see `map` until changes are published.
    pub fn new(map: PrefixMap<V>) -> Self {
        let copies = Copies { maps: [map.clone(), map].map(RwLock::new), published: 0.into() };
        Self { copies: Arc::new(copies), behind: Vec::new(), pending: Vec::new() }
    }

    /// A handle for another thread.
    pub fn reader(&self) -> MapReader<V> {
        MapReader(self.copies.clone())
    }

    /// Gives the prefix a value, from the next [`MapWriter::publish`] on.
    pub fn insert(&mut self, prefix: Prefix, value: V) {
        self.pending.push((prefix, Some(value)));
    }

    /// Takes out exactly this prefix, from the next [`MapWriter::publish`] on.
    pub fn remove(&mut self, prefix: &Prefix) {
        self.pending.push((prefix.clone(), None));
    }

    /// Shows readers all the changes since the last call at once.
    ///
    /// It waits for any reader that has held the map since before the last call. So it never
    /// returns if its own thread is such a reader.
    pub fn publish(&mut self) {
        let idle = 1 - self.copies.published.load(Ordering::Relaxed);
        let mut map = self.copies.maps[idle].write().unwrap_or_else(PoisonError::into_inner);
        for (prefix, value) in self.behind.drain(..).chain(self.pending.iter().cloned()) {
            match value {
                Some(value) => map.insert(prefix, value),
                None => map.remove(&prefix),
            };
        }
        drop(map);
        self.copies.published.store(idle, Ordering::Release);
        std::mem::swap(&mut self.behind, &mut self.pending);
    }
}

/// Reads the map of a [`MapWriter`], and never waits for it.
#[derive(Debug)]
pub struct MapReader<V>(Arc<Copies<V>>);

impl<V> MapReader<V> {
    /// The map as it was last published. It does not change while it is held, so take it afresh
    /// for each batch of lookups.
    pub fn read(&self) -> impl Deref<Target = PrefixMap<V>> + '_ {
        loop {
            // The writer locks only the other copy, so this fails only just after a swap. A copy
            // that is still the published one once it is held has no change that is not published.
            let published = self.0.published.load(Ordering::Acquire);
            let map = match self.0.maps[published].try_read() {
                Ok(map) => map,
                Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
                Err(TryLockError::WouldBlock) => continue,
            };
            if self.0.published.load(Ordering::Acquire) == published {
                return map;
            }
        }
    }
}

impl<V> Clone for MapReader<V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
