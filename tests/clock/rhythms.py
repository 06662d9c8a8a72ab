"""Simulated days around the clock, whose curves are known and are not splines."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

COLUMNS = {"value": "y", "position": "hour", "subject": "id", "visit": "day"}


def bump(hours, peak):
    """A rhythm with a range of 1 and a peak that is sharper than its trough."""
    return (np.exp(np.cos(2 * np.pi * (hours - peak) / 24)) - np.exp(-1)) / (2 * np.sinh(1))


@dataclass(frozen=True)
class Rhythms:
    """Each person has a level, a height and a peak time of their own, and each day a level and a tilt."""

    level: np.ndarray  # (people,)
    height: np.ndarray
    peak: np.ndarray
    day_level: np.ndarray  # (people, days)
    day_tilt: np.ndarray

    def of_people(self, hours):
        return self.level[:, None] + self.height[:, None] * bump(hours, self.peak[:, None])

    def of_days(self, hours):
        own = self.day_level[..., None] + self.day_tilt[..., None] * (hours / 24 - 0.5)
        return self.of_people(hours)[:, None] + own


def rhythms(seed=0, people=40, days=5, rows=6, peak=0.0, later=0.0, noise=0.5):
    """A table and its truth. The people of arm "b", every second one, peak ``later`` hours later."""
    rng = np.random.default_rng(seed)
    arm = np.arange(people) % 2
    truth = Rhythms(
        level=rng.normal(5, 0.6, people),
        height=3 * rng.lognormal(0, 0.25, people),
        peak=rng.normal(peak + later * arm, 1.2),
        day_level=rng.normal(0, 0.4, (people, days)),
        day_tilt=rng.normal(0, 0.8, (people, days)),
    )
    person, day, _ = np.indices((people, days, rows)).reshape(3, -1)
    hour = rng.uniform(0, 24, len(person))
    y = truth.level[person] + truth.height[person] * bump(hour, truth.peak[person])
    y += truth.day_level[person, day] + truth.day_tilt[person, day] * (hour / 24 - 0.5)
    table = pd.DataFrame({"id": person, "day": day, "hour": hour, "y": rng.normal(y, noise)})
    return table.assign(
        arm=np.array(["a", "b"])[arm[person]], busy=rng.integers(2, size=(people, days))[person, day]
    ), truth
