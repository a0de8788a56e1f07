//! A cache that several threads can use at once, and that evicts what has not been used of late.
//!
//! A hit only marks its entry. Moving it to the front would touch its neighbours in the list, and in
//! a large cache those are far from the processor. Eviction gives a marked entry a second chance.
//!
//! Each key belongs to one shard, which has its own lock and an equal part of the memory. The hash
//! has no random seed, so the same sequence of calls always evicts the same entries.

use std::hash::{BuildHasher, Hash};

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;

const MAX_SHARDS: usize = 16;
/// A small cache has fewer shards, so that each still holds many entries.
const MIN_SHARD_BYTES: usize = 1 << 20;
/// The hash bits from here up pick the shard. A shard's own table uses the lowest and the highest.
const SHARD_HASH_SHIFT: u32 = 22;

pub(crate) struct ShardedLru<K, V> {
    /// Their number is a power of two.
    shards: Box<[Mutex<Shard<K, V>>]>,
}

/// Aligned so that no two shards share a processor's cache line.
#[repr(align(64))]
struct Shard<K, V> {
    entries: LruCache<K, Entry<V>, FxBuildHasher>,
    /// The sum over all entries.
    memory_bytes: usize,
}

struct Entry<V> {
    value: V,
    memory_bytes: usize,
    /// The entry was used since it was last at the front of the list.
    is_used: bool,
}

impl<K: Hash + Eq, V> Shard<K, V> {
    fn new() -> Self {
        Self {
            entries: LruCache::unbounded_with_hasher(FxBuildHasher),
            memory_bytes: 0,
        }
    }

    fn remove(&mut self, key: &K) -> Option<V> {
        let entry = self.entries.pop(key)?;
        self.memory_bytes -= entry.memory_bytes;
        Some(entry.value)
    }

    fn shrink_to(&mut self, limit_bytes: usize) {
        while self.memory_bytes > limit_bytes {
            let (key, mut oldest) = self.entries.pop_lru().expect("only entries take memory");
            if oldest.is_used {
                oldest.is_used = false;
                self.entries.put(key, oldest);
            } else {
                self.memory_bytes -= oldest.memory_bytes;
            }
        }
    }
}

impl<K: Hash + Eq, V> ShardedLru<K, V> {
    /// An empty cache, with as many shards as suit one of about `expected_bytes`.
    pub fn new(expected_bytes: usize) -> Self {
        let most_shards = (expected_bytes / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS);
        let shard_count = 1 << most_shards.ilog2();
        Self {
            shards: (0..shard_count).map(|_| Mutex::new(Shard::new())).collect(),
        }
    }

    fn shard(&self, key: &K) -> &Mutex<Shard<K, V>> {
        let hash = FxBuildHasher.hash_one(key) >> SHARD_HASH_SHIFT;
        &self.shards[hash as usize & (self.shards.len() - 1)]
    }

    /// Marks an entry as used, and returns what `pick` takes from it. The shard is locked while
    /// `pick` runs, so it must do no more than copy something out.
    pub fn get<R>(&self, key: &K, pick: impl FnOnce(&V) -> R) -> Option<R> {
        let mut shard = self.shard(key).lock();
        let entry = shard.entries.peek_mut(key)?;
        entry.is_used = true;
        Some(pick(&entry.value))
    }

    /// Adds or replaces an entry that takes `memory_bytes`, and evicts older ones until its shard
    /// is within its part of `limit_bytes`. The new entry stays even if it is too large by itself.
    pub fn insert(&self, key: K, value: V, memory_bytes: usize, limit_bytes: usize) {
        let shard_limit_bytes = limit_bytes / self.shards.len();
        let mut shard = self.shard(&key).lock();

        // Two readers that miss the same key both insert it.
        shard.remove(&key);
        shard.shrink_to(shard_limit_bytes.saturating_sub(memory_bytes));
        shard.memory_bytes += memory_bytes;
        shard.entries.put(
            key,
            Entry {
                value,
                memory_bytes,
                is_used: false,
            },
        );
    }

    pub fn remove(&self, key: &K) -> Option<V> {
        self.shard(key).lock().remove(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn memory_bytes(cache: &ShardedLru<u64, u64>) -> usize {
        cache
            .shards
            .iter()
            .map(|shard| shard.lock().memory_bytes)
            .sum()
    }

    #[test]
    fn a_tiny_cache_evicts_the_least_recently_used_and_keeps_the_newest() {
        let cache = ShardedLru::new(200);
        cache.insert(1, 10, 100, 200);
        cache.insert(2, 20, 100, 200);
        assert_eq!(cache.get(&1, |value| *value), Some(10));
        cache.insert(3, 30, 100, 200);
        assert_eq!(cache.remove(&2), None);
        assert_eq!(cache.get(&1, |value| *value), Some(10));

        cache.insert(4, 40, 100, 0);
        assert_eq!(cache.remove(&4), Some(40));
        assert_eq!(memory_bytes(&cache), 0);
    }

    #[test]
    fn threads_that_insert_the_same_keys_fill_all_shards_and_stay_within_the_limit() {
        const LIMIT_BYTES: usize = 16 << 20;
        let cache = ShardedLru::new(LIMIT_BYTES);
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    for key in 0..20_000 {
                        cache.insert(key, key, 4096, LIMIT_BYTES);
                        assert!(
                            cache
                                .get(&key, |value| *value)
                                .is_none_or(|value| value == key)
                        );
                    }
                });
            }
        });
        assert_eq!(cache.shards.len(), MAX_SHARDS);
        assert_eq!(memory_bytes(&cache), LIMIT_BYTES);
    }
}
