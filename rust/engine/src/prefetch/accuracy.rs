// SPDX-License-Identifier: GPL-2.0

//! Estimates the probability that a prediction is right, from recent outcomes.

/// A fixed-point probability, in units of 1/65,536.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Probability(u32);

impl Probability {
    pub(super) const CERTAIN: Self = Self(1 << 16);

    pub(super) const fn percent(percent: u32) -> Self {
        Self(Self::CERTAIN.0 * percent / 100)
    }

    /// The product of the two probabilities.
    #[inline]
    pub(super) fn and(self, other: Self) -> Self {
        Self((u64::from(self.0).wrapping_mul(other.0.into()) >> 16) as u32)
    }
}

/// When the number of trials reaches this value, both counts are halved, so that old outcomes fade.
const MEMORY: u16 = 256;

/// The recent success rate of one kind of prediction.
#[derive(Clone, Copy)]
pub(super) struct Accuracy {
    trials: u16,
    successes: u16,
}

impl Accuracy {
    /// Creates an estimate with a prior of `successes` out of `trials`.
    pub(super) const fn assuming(successes: u16, trials: u16) -> Self {
        Self { trials, successes }
    }

    /// Counts a trial. It counts as a failure unless [`Accuracy::succeed`] is called for it.
    #[inline]
    pub(super) fn attempt(&mut self) {
        if self.trials >= MEMORY {
            (self.trials, self.successes) = (self.trials / 2, self.successes / 2);
        }
        self.trials += 1;
    }

    #[inline]
    pub(super) fn succeed(&mut self) {
        self.successes = self.successes.saturating_add(1).min(self.trials);
    }

    #[inline]
    pub(super) fn probability(self) -> Probability {
        let scaled = u32::from(self.successes) << 16;
        Probability(scaled.checked_div(self.trials.into()).unwrap_or(0))
    }
}
