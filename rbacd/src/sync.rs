//! Locks, wake-ups and threads that the daemon's tasks share.

use std::collections::HashMap;
use std::hash::Hash;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use tokio::sync::{Notify, OwnedMutexGuard};

use crate::errors::CallError;

/// Locks `mutex` even if it is poisoned. A panic ends one task, and the others must carry on.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work`, which may block, on a thread of Tokio's pool.
pub async fn spawn_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, CallError> {
    // Tokio panics if its pool is empty and the host cannot start a thread.
    let started = catch_unwind(AssertUnwindSafe(|| tokio::task::spawn_blocking(work)));
    let started =
        started.map_err(|_| CallError::fault("rbacd cannot start a thread; try again"))?;
    started.await.map_err(CallError::fault)
}

/// Like [`spawn_blocking`], for work that must be done: if the host cannot start a thread, this
/// waits until it can.
pub async fn spawn_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, CallError> {
    let (result, awaited) = tokio::sync::oneshot::channel();
    let work = Arc::new(Mutex::new(Some(move || drop(result.send(work())))));
    loop {
        let shared = work.clone();
        let run = move || lock(&shared).take().map(|work| work());
        if std::thread::Builder::new().spawn(run).is_ok() {
            return awaited.await.map_err(CallError::fault);
        }
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
}

/// One async mutex for each key, kept only while somebody holds it or waits for it.
pub struct KeyedMutex<K>(Mutex<HashMap<K, Weak<tokio::sync::Mutex<()>>>>);

impl<K> Default for KeyedMutex<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash> KeyedMutex<K> {
    fn mutex(&self, key: K) -> Arc<tokio::sync::Mutex<()>> {
        let mut mutexes = lock(&self.0);
        mutexes.retain(|_, mutex| mutex.strong_count() > 0);
        let slot = mutexes.entry(key).or_default();
        let mutex = slot.upgrade().unwrap_or_default();
        *slot = Arc::downgrade(&mutex);
        mutex
    }

    pub async fn lock(&self, key: K) -> OwnedMutexGuard<()> {
        self.mutex(key).lock_owned().await
    }

    pub fn try_lock(&self, key: K) -> Option<OwnedMutexGuard<()>> {
        self.mutex(key).try_lock_owned().ok()
    }
}

/// Lets one task wake another that it knows only by a key.
pub struct Wakers<K>(Mutex<HashMap<K, Arc<Notify>>>);

impl<K> Default for Wakers<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash> Wakers<K> {
    /// Gives what the task waits on. A wake-up that comes before it waits is kept.
    pub fn register(&self, key: K) -> Arc<Notify> {
        lock(&self.0).entry(key).or_default().clone()
    }

    /// Wakes the task if it is still registered, and forgets it.
    pub fn wake(&self, key: &K) {
        if let Some(waker) = lock(&self.0).remove(key) {
            waker.notify_one();
        }
    }
}
