//! For one frame size: latency against load, and the highest rate without loss (RFC 2544 section 26.1).

use super::templates::Templates;
use super::tester::{Limit, MeasuredTrial, Pace, Plan, Tester};
use crate::error::Result;

/// In percent of what comes back when the tester sends flat out.
const LOADS: [f64; 7] = [2.0, 10.0, 25.0, 50.0, 75.0, 90.0, 100.0];
const HALVINGS: usize = 4;
pub(crate) const TRIALS_PER_SIZE: usize = 1 + LOADS.len() + HALVINGS;

impl MeasuredTrial {
    /// The rate that was asked for, or else the one that was sent.
    pub fn load(&self) -> f64 {
        if let Pace::Rate(rate) = self.pace { rate } else { self.offered_per_second() }
    }

    /// Whether all of its load went out and came back.
    pub fn is_lossless(&self) -> bool {
        let was_offered = self.limit.is_none() || self.pace == Pace::FlatOut;
        was_offered && self.sent > 0 && self.counts.received() == self.sent
    }
}

pub(crate) struct SizeSweep {
    pub unpaced: MeasuredTrial,
    /// By rising rate.
    pub paced: Vec<MeasuredTrial>,
}

impl SizeSweep {
    /// `plan` has the bounds of each trial. `advance` is called after each.
    pub fn measure(
        tester: &mut Tester,
        templates: &mut Templates,
        plan: &Plan,
        mut advance: impl FnMut(),
    ) -> Result<Self> {
        let unpaced = tester.run(templates, &Plan { pace: Pace::FlatOut, ..*plan })?;
        let reached = unpaced.received_per_second();
        let mut sweep = Self { unpaced, paced: Vec::new() };
        advance();
        for step in (0..LOADS.len() + HALVINGS).take_while(|_| reached > 0.0) {
            let rate = LOADS.get(step).map(|percent| reached * percent / 100.0);
            let Some(rate) = rate.or_else(|| sweep.next_guess()) else { break };
            let rate = rate.round().max(1.0);
            let trial = tester.run(templates, &Plan { pace: Pace::Rate(rate), ..*plan })?;
            if trial.interrupted {
                break;
            }
            sweep.paced.insert(sweep.paced.partition_point(|other| other.load() < rate), trial);
            advance();
        }
        Ok(sweep)
    }

    /// The paced trials, then the one flat out.
    pub fn trials(&self) -> impl Iterator<Item = &MeasuredTrial> {
        self.paced.iter().chain([&self.unpaced])
    }

    /// The trial with the highest load of those that lost nothing.
    pub fn best(&self) -> Option<&MeasuredTrial> {
        self.trials()
            .filter(|trial| trial.is_lossless())
            .max_by(|a, b| a.load().total_cmp(&b.load()))
    }

    /// The rate midway between the best and the next higher one tried, unless they are already close.
    fn next_guess(&self) -> Option<f64> {
        let good = self.best().map_or(0.0, MeasuredTrial::load);
        let bad =
            self.trials().map(MeasuredTrial::load).filter(|&load| load > good).reduce(f64::min)?;
        // What was offered flat out may be many times what the router can carry.
        let bad = bad.min(1.25 * good.max(self.unpaced.received_per_second()));
        (bad > 1.005 * good).then(|| good.midpoint(bad))
    }

    /// What kept the rate from being higher than the best trial's, unless it was the router's loss.
    pub fn limit(&self) -> Option<Limit> {
        let good = self.best().map_or(0.0, MeasuredTrial::load);
        let above = || self.trials().filter(move |trial| trial.load() >= good);
        let was_held_back = above().any(|trial| trial.limit == Some(Limit::Port));
        let limit = if was_held_back { Limit::Port } else { Limit::Sending };
        above().all(|trial| trial.lost() == 0).then_some(limit)
    }
}
