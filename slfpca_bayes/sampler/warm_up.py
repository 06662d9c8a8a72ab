"""The schedule of tuning: an opening, windows that each correct the whitening, and a close."""

import numpy as np

from slfpca_bayes.arrays import slices
from slfpca_bayes.progress import Advance, progress, silent
from slfpca_bayes.sampler import nuts
from slfpca_bayes.sampler.chains import Chains
from slfpca_bayes.sampler.nuts import Stretch

_EDGE = 10  # draws a chain in the opening, in the close, and at least between two changes of the step
_WINDOWS = (20, 40, 80, 160)
_WORTH_GOING_ON = 0.25  # the share of the whitening's error that the last window removed
_FIRST_DEPTH = 4  # long paths are wasted while the whitening is poor, so the depth grows with each window


def _windows(draws: int) -> list[int]:
    """Doubling windows that sum to ``draws``. The last takes what is left over."""
    sizes, size = [], _WINDOWS[0]
    while draws >= 3 * size:
        sizes.append(size)
        draws, size = draws - size, 2 * size
    return [*sizes, draws]


def _adjusting(chains: Chains, draws: int, deepest: int | None, advance: Advance) -> Stretch:
    """Draw, and adjust the step several times on the way."""
    stretches = []
    for part in slices(draws, max(_EDGE, -(-draws // 4))):
        stretches.append(chains.draw(part.stop - part.start, advance, deepest))
        chains.adjust_step(stretches[-1])
    return nuts.combined(stretches, np.hstack)


def close(chains: Chains, draws: int, advance: Advance) -> None:
    """Settle the step under the final whitening. A divergence this late asks for shorter steps."""
    stretch = _adjusting(chains, draws, None, advance)
    if stretch.statistics["diverging"].any() and chains.take_care():
        chains.adjust_step(stretch)


def for_draws(chains: Chains, tune: int, advance: Advance) -> None:
    """Tune for exactly ``tune`` draws a chain."""
    opening = min(_EDGE, tune // 3)
    closing = max(opening, tune // 5)
    chains.open(opening - 1, _FIRST_DEPTH, advance)
    for k, size in enumerate(_windows(tune - opening - closing)):
        chains.correct_whitening(_adjusting(chains, size, min(_FIRST_DEPTH + 1 + k, 10), advance))
    close(chains, closing, advance)


def as_needed(chains: Chains, least_windows: int, count: int, show: bool) -> int:
    """Tune ``count`` chains until a window no longer helps much. Returns the draws a chain that it took."""
    with progress("Tuning", count * (_EDGE + _WINDOWS[0]), show) as advance:
        chains.open(_EDGE - 1, _FIRST_DEPTH, advance)
        gain = chains.correct_whitening(_adjusting(chains, _WINDOWS[0], _FIRST_DEPTH + 1, advance))
    done = 1
    while done < len(_WINDOWS) and (done < least_windows or gain > _WORTH_GOING_ON):
        with progress("Tuning further", count * _WINDOWS[done], show) as advance:
            gain = chains.correct_whitening(
                _adjusting(chains, _WINDOWS[done], _FIRST_DEPTH + 1 + done, advance)
            )
        done += 1
    closing = _EDGE * min(done, 2)
    close(chains, closing, silent)
    return _EDGE + sum(_WINDOWS[:done]) + closing
