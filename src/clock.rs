//! Where a cache reads the time.

use std::time::{Duration, Instant};

use crate::sync::{Arc, AtomicU64, Ordering};

/// A moment on a [`Clock`], or a span between two. 64 bits last for 584 years.
pub(crate) type Nanos = u64;

/// The moment that never comes, and the span that never ends.
pub(crate) const NEVER: Nanos = Nanos::MAX;

#[inline]
pub(crate) fn nanos(duration: Duration) -> Nanos {
    duration.as_secs().saturating_mul(1_000_000_000).saturating_add(duration.subsec_nanos().into())
}

/// A monotonic source of time.
///
/// A cache reads it only when something can expire, and may do so under a lock: `now` must be
/// quick, and must not use the cache.
pub trait Clock: Send + Sync + 'static {
    /// The time since an origin of the clock's choosing. It never decreases.
    fn now(&self) -> Duration;
}

impl<C: Clock + ?Sized> Clock for Box<C> {
    fn now(&self) -> Duration {
        C::now(self)
    }
}

impl<C: Clock + ?Sized> Clock for Arc<C> {
    fn now(&self) -> Duration {
        C::now(self)
    }
}

/// The clock that a cache was built with.
pub(crate) enum Timekeeper {
    System { origin: Instant, coarse_origin: Nanos },
    Custom(Box<dyn Clock>),
}

impl Timekeeper {
    pub(crate) fn system() -> Self {
        // Read first, so that it never makes the time seem earlier.
        let coarse_origin = coarse_now().unwrap_or(0);
        Self::System { origin: Instant::now(), coarse_origin }
    }

    /// Always before [`NEVER`].
    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        let now = match self {
            Self::System { origin, .. } => origin.elapsed(),
            Self::Custom(clock) => clock.now(),
        };
        nanos(now).min(NEVER - 1)
    }

    /// Whether `moment` is so far off that a glance can tell. The exact time costs more than the rest
    /// of a hit, since the processor first finishes every read that came before.
    #[inline]
    pub(crate) fn is_long_before(&self, moment: Nanos) -> bool {
        let Self::System { coarse_origin, .. } = self else { return false };
        coarse_now().is_some_and(|now| now.saturating_sub(*coarse_origin) + COARSE_LAG < moment)
    }
}

/// How far [`coarse_now`] is allowed to trail. The kernel advances it at least every 10 ms.
const COARSE_LAG: Nanos = 1_000_000_000;

/// The clock behind [`Instant`] as of the kernel's last tick, where there is such a thing.
#[inline]
fn coarse_now() -> Option<Nanos> {
    #[cfg(target_os = "linux")]
    {
        let time = rustix::time::clock_gettime(rustix::time::ClockId::MonotonicCoarse);
        Some(time.tv_sec as Nanos * 1_000_000_000 + time.tv_nsec as Nanos)
    }
    #[cfg(not(target_os = "linux"))]
    None
}

/// A clock that moves only when told to, for tests. Clones share one time.
///
/// ```
/// use std::time::Duration;
/// use tidecache::{Cache, ManualClock};
///
/// let clock = ManualClock::new();
/// let cache = Cache::builder().time_to_live(Duration::from_secs(60)).clock(clock.clone()).build();
/// cache.insert("token", 7);
/// clock.advance(Duration::from_secs(60));
/// assert_eq!(cache.get("token"), None);
/// ```
#[derive(Clone, Debug, Default)]
pub struct ManualClock {
    now: Arc<AtomicU64>,
}

impl ManualClock {
    /// A clock that stands at zero.
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the clock forward.
    pub fn advance(&self, by: Duration) {
        // Release and acquire: whoever sees the new time also sees what came before it.
        let later = |now: Nanos| Some(now.saturating_add(nanos(by)));
        let _ = self.now.fetch_update(Ordering::AcqRel, Ordering::Acquire, later);
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.now.load(Ordering::Acquire))
    }
}

/// A clock that follows tokio's time, so that it pauses and advances with a test's runtime.
///
/// ```
/// use std::time::Duration;
/// use tidecache::{Cache, TokioClock};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let hour = Duration::from_secs(3600);
/// let cache = Cache::builder().time_to_live(hour).clock(TokioClock::new()).build();
/// cache.insert("token", 7);
/// tokio::time::advance(hour).await;
/// assert_eq!(cache.get("token"), None);
/// # }
/// ```
#[cfg(feature = "tokio")]
#[derive(Clone, Debug)]
pub struct TokioClock {
    origin: tokio::time::Instant,
    runtime: Option<tokio::runtime::Handle>,
}

#[cfg(feature = "tokio")]
impl TokioClock {
    /// A clock that stands at zero now. Made inside a runtime, it gives that runtime's time on
    /// every thread.
    pub fn new() -> Self {
        let runtime = tokio::runtime::Handle::try_current().ok();
        Self { origin: tokio::time::Instant::now(), runtime }
    }
}

#[cfg(feature = "tokio")]
impl Default for TokioClock {
    fn default() -> Self {
        Self::new()
    }
}

#[cfg(feature = "tokio")]
impl Clock for TokioClock {
    fn now(&self) -> Duration {
        let _context = self.runtime.as_ref().map(tokio::runtime::Handle::enter);
        self.origin.elapsed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glance_vouches_only_for_distant_moments_on_the_systems_clock() {
        const HOUR: Nanos = 3600 * 1_000_000_000;
        let mut system = Timekeeper::system();
        assert!(!system.is_long_before(0) && !system.is_long_before(COARSE_LAG));
        assert_eq!(system.is_long_before(HOUR), cfg!(target_os = "linux"));
        // As if it had been built this long ago, which no machine has been up for less than.
        let age = 100_000_000;
        let Timekeeper::System { coarse_origin, .. } = &mut system else { unreachable!() };
        *coarse_origin = coarse_origin.saturating_sub(age);
        assert!(!system.is_long_before(COARSE_LAG + age));
        assert!(!Timekeeper::Custom(Box::new(ManualClock::new())).is_long_before(HOUR));
    }
}
