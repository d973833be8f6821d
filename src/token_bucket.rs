//! A limit on how often something happens.

/// It is kept as the time at which it will be full again.
#[derive(Clone, Copy, Default)]
pub(crate) struct TokenBucket(u64);

impl TokenBucket {
    /// Takes a token if there is one. The bucket holds `burst`, and gains one in each `cost` of time.
    #[inline]
    pub fn take(&mut self, now: u64, burst: u64, cost: u64) -> bool {
        let allowed = self.0 <= now + (burst - 1) * cost;
        if allowed {
            self.0 = self.0.max(now) + cost;
        }
        allowed
    }

    /// Puts off the next token by so much time.
    #[inline]
    pub fn charge(&mut self, time: u64) {
        self.0 += time;
    }
}
