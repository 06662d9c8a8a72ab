"""The schedule of tuning: an opening, windows that each correct the coordinates, and a close."""

import numpy as np

from slfpca_bayes.arrays import slices
from slfpca_bayes.mcmc.chains import Chains
from slfpca_bayes.mcmc.segment import Segment, combined
from slfpca_bayes.progress import Advance, progress, silent

_EDGE = 10  # draws a chain in the opening, in the close, and at least between two changes of the step
_WINDOWS = (20, 40, 80, 160)
_WORTH_GOING_ON = 0.4  # the share of the whitening's error that the last window removed
_FIRST_DEPTH = 3  # long paths are wasted while the whitening is poor, so the depth grows with each window


def _windows(draws: int) -> list[int]:
    """Doubling windows that sum to ``draws``. The last takes what is left over."""
    sizes = []
    size = _WINDOWS[0]
    while draws >= 3 * size:
        sizes.append(size)
        draws -= size
        size *= 2
    return [*sizes, draws]


def _adjusting(chains: Chains, draws: int, advance: Advance, deepest: int = 10) -> Segment:
    """Draw, and adjust the step several times on the way."""
    segments = []
    for part in slices(draws, max(_EDGE, -(-draws // 4))):
        segments.append(chains.draw(part.stop - part.start, advance, deepest))
        chains.step.adapt(segments[-1])
    return combined(segments, np.hstack)


def close(chains: Chains, draws: int, advance: Advance) -> None:
    """Settle the step under the final whitening. A divergence this late asks for shorter steps."""
    segment = _adjusting(chains, draws, advance)
    if segment.statistics["diverging"].any() and chains.step.raise_target():
        chains.step.adapt(segment)


def _window(chains: Chains, seen: list[Segment], draws: int, advance: Advance) -> float:
    """Draw, and learn from this window and the one before. Returns the share of the error removed."""
    seen.append(_adjusting(chains, draws, advance, min(_FIRST_DEPTH + 1 + len(seen), 10)))
    gain = chains.adapt_coordinates(combined(seen[1:][-2:] or seen, np.hstack))
    if draws >= _WINDOWS[1]:
        chains.length.adapt(seen[-1].points, gain)
    return gain


def for_draws(chains: Chains, tune: int, advance: Advance) -> None:
    """Tune for exactly ``tune`` draws a chain."""
    seen: list[Segment] = []
    opening = min(_EDGE, tune // 3)
    closing = max(opening, tune // 5)
    chains.find_step(opening - 1, _FIRST_DEPTH, advance)
    for size in _windows(tune - opening - closing):
        _window(chains, seen, size, advance)
    close(chains, closing, advance)


def as_needed(chains: Chains, least_windows: int, show: bool) -> int:
    """Tune until a window no longer helps much. Returns the draws a chain that it took."""
    seen: list[Segment] = []
    with progress("Tuning", chains.count * (_EDGE + _WINDOWS[0]), show) as advance:
        chains.find_step(_EDGE - 1, _FIRST_DEPTH, advance)
        gain = _window(chains, seen, _WINDOWS[0], advance)
    while len(seen) < len(_WINDOWS) and (len(seen) < least_windows or gain > _WORTH_GOING_ON):
        with progress("Tuning further", chains.count * _WINDOWS[len(seen)], show) as advance:
            gain = _window(chains, seen, _WINDOWS[len(seen)], advance)
    close(chains, _EDGE, silent)
    return 2 * _EDGE + sum(_WINDOWS[: len(seen)])
