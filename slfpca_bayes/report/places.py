"""Positions and stretches of a curve, as they are written in a sentence."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.plots.canvas import few_positions, shown_positions
from slfpca_bayes.report.words import listed, number, sized, trimmed

_JOIN = 1 / 16  # of a cycle: hourly rows leave a 24th between the last and the first, and still go round
_UNITS = "second|minute|hour|day|week|month|year"
_COUNTED = f"{_UNITS}|beep|prompt|signal|sample|wave|trial|position|grade"
_STRAYS, _THIN = 0.005, 0.05  # so small a share of the rows, over so large a share of the domain, says little


def well_seen(fit: Decomposition) -> Floats:
    """The positions that are shown, less an end of the domain with hardly any rows, as a diary's night is."""
    grid = shown_positions(fit)
    if fit.rows is None or few_positions(fit) is not None or fit.schema.is_periodic:
        return grid
    low, high = np.quantile(fit.rows.position, [_STRAYS, 1 - _STRAYS])
    ends = np.array([low if low > _THIN else 0.0, high if high < 1 - _THIN else 1.0])
    first, last = fit.schema.user_positions(ends)
    return np.linspace(first, last, len(grid)) if last > first else grid


@dataclass(frozen=True)
class Places:
    name: str
    domain: tuple[float, float]
    is_few: bool = False  # the rows have a handful of positions, and nothing is said of what lies between
    is_circle: bool = False
    seen: tuple[float, float] = (-np.inf, np.inf)  # the first and the last of the rows' positions

    @classmethod
    def of(cls, fit: Decomposition, name: str) -> Self:
        schema = fit.schema
        ends = np.array(
            [0.0, 1.0] if fit.rows is None else [fit.rows.position.min(), fit.rows.position.max()]
        )
        first, last = schema.user_positions(ends)
        return cls(name, schema.domain, few_positions(fit) is not None, schema.is_periodic, (first, last))

    @property
    def width(self) -> float:
        return self.domain[1] - self.domain[0]

    @property
    def is_clock(self) -> bool:
        """Whether positions are the time of day, and read as 18:30."""
        return (
            self.is_circle
            and self.width == 24
            and self.name.casefold() in ("hour", "hour of the day", "clock")
        )

    def number(self, position: float) -> str:
        if self.is_clock:
            hours, minutes = divmod(round(60 * position) if self.is_few else 10 * round(6 * position), 60)
            return f"{hours % 24:02}:{minutes:02}"
        if self.is_few:
            return f"{position:.6g}".replace("-", "−")
        return trimmed(number(position, self.width / 3))

    def _named(self, numbers: str, are_several: bool = False) -> str:
        """Such as "hour 8", "beeps 1 and 2" or "0 to 3 hours awake"."""
        if self.is_clock:
            return numbers
        if re.match(rf"({_UNITS})s\b", self.name):
            return f"{numbers} {self.name}"
        return f"{self.name}{'s' * bool(are_several and re.fullmatch(_COUNTED, self.name))} {numbers}"

    def sized(self, estimate: float, lower: float, upper: float) -> tuple[str, str]:
        """A position and its interval. On a circle the ends may lie beyond the domain, and are wrapped."""
        if not self.is_circle:
            return sized((estimate, lower, upper))
        start = self.domain[0]
        low, high = ((end - start) % self.width + start for end in (lower, upper))
        return self.number(estimate), f"{self.number(low)} to {self.number(high)}"

    def at(self, position: float) -> str:
        return f"at {self._named(self.number(position))}"

    def window(self, low: float, high: float) -> str:
        if self.is_circle and np.isclose(high - low, self.width):
            return "around the clock" if self.is_clock else "over the whole cycle"
        return f"from {self._named(f'{self.number(low)} to {self.number(high)}')}"

    def _runs(self, grid: Floats, chosen: Any) -> list[list[int]]:
        """The first and the last place of each. On a circle, one may run on past the end."""
        edges = np.flatnonzero(np.diff(np.asarray(chosen, dtype=int), prepend=0, append=0))
        runs = (edges.reshape(-1, 2) - [0, 1]).tolist()
        is_closed = self.is_circle and not self.is_few and np.ptp(grid) >= (1 - _JOIN) * self.width
        if is_closed and len(runs) > 1 and chosen[0] and chosen[-1]:
            return [*runs[1:-1], [runs[-1][0], runs[0][1]]]
        return runs

    def each(self, positions: Floats) -> str:
        return self._named(listed([self.number(own) for own in positions]), len(positions) > 1)

    def few(self, grid: Floats, chosen: Any) -> str:
        """Such as "beeps 1 to 4 and 7"."""
        parts = []
        for first, last in self._runs(grid, chosen):
            ends = [self.number(grid[k]) for k in dict.fromkeys((first, last))]
            parts += ends if last - first == 1 else [" to ".join(ends)]
        return self._named(listed(parts), int(np.sum(chosen)) > 1)

    def stretches(self, grid: Floats, chosen: Any) -> str:
        """Where ``chosen`` holds along the grid, as in "from hour 1 to 3.5 and at hour 9"."""
        if self.is_few:
            return f"at {self.few(grid, chosen)}"
        is_seen = (grid >= self.seen[0] - 1e-9 * self.width) & (grid <= self.seen[1] + 1e-9 * self.width)
        if self.is_circle and np.ptp(self.seen) >= (1 - _JOIN) * self.width and np.any(is_seen & chosen):
            grid, chosen = grid[is_seen], np.asarray(chosen)[is_seen]
        runs = grid[self._runs(grid, chosen)]
        return listed([self.at(low) if low == high else self.window(low, high) for low, high in runs])
