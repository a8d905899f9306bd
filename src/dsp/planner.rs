//! Plans of RustFFT, from as few of its algorithms as will do, since they are slow to compile.

use std::sync::Arc;

use rustfft::algorithm::{BluesteinsAlgorithm, Radix4};
use rustfft::{Fft, FftDirection, FftNum};

/// A transform of any length above zero, without vector instructions.
pub(crate) fn portable<T: FftNum>(length: usize, direction: FftDirection) -> Arc<dyn Fft<T>> {
    let radix4 = |length| Arc::new(Radix4::new(length, direction));
    if length.is_power_of_two() {
        return radix4(length);
    }
    Arc::new(BluesteinsAlgorithm::new(length, radix4((2 * length - 1).next_power_of_two())))
}

/// The fastest transform. One planner serves all, so that they share their twiddle tables.
#[cfg(target_arch = "x86_64")]
pub(super) fn fastest(length: usize, direction: FftDirection) -> Arc<dyn Fft<f32>> {
    use std::sync::{LazyLock, Mutex, PoisonError};

    use rustfft::FftPlannerAvx;

    static PLANNER: LazyLock<Mutex<Option<FftPlannerAvx<f32>>>> =
        LazyLock::new(|| Mutex::new(FftPlannerAvx::new().ok()));
    match &mut *PLANNER.lock().unwrap_or_else(PoisonError::into_inner) {
        Some(planner) => planner.plan_fft(length, direction),
        None => portable(length, direction),
    }
}

/// The fastest transform.
#[cfg(not(target_arch = "x86_64"))]
pub(super) fn fastest(length: usize, direction: FftDirection) -> Arc<dyn Fft<f32>> {
    rustfft::FftPlanner::new().plan_fft(length, direction)
}
