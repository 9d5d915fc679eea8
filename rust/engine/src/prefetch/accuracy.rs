// SPDX-License-Identifier: GPL-2.0

//! Probabilities, learnt from recent outcomes.

/// A probability, in 65,536ths.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Probability(u32);

impl Probability {
    pub(super) const CERTAIN: Self = Self(1 << 16);

    pub(super) const fn percent(percent: u32) -> Self {
        Self(Self::CERTAIN.0 * percent / 100)
    }

    /// The chance of both.
    #[inline]
    pub(super) fn and(self, other: Self) -> Self {
        Self((u64::from(self.0).wrapping_mul(other.0.into()) >> 16) as u32)
    }
}

/// Trials and successes are halved at this many trials.
const MEMORY: u16 = 256;

/// How often something has come true lately.
#[derive(Clone, Copy)]
pub(super) struct Accuracy {
    trials: u16,
    successes: u16,
}

impl Accuracy {
    /// What is believed before there is any experience.
    pub(super) const fn assuming(successes: u16, trials: u16) -> Self {
        Self { trials, successes }
    }

    /// Counts a trial, which is a failure until [`Accuracy::succeed`] says otherwise.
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
