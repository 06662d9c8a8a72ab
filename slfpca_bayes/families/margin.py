"""The normal latent value that ordered answers imply, from how often each was given."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, special

from slfpca_bayes.arrays import Floats

# Of the latent variance. The answers' own share hardly changes beyond it, so it says little about the rest.
_MOST_SIGNAL = 0.8
_LEAST_SIGNAL = 1e-6  # keeps the gain, a ratio of two shares, defined where the fit is all noise
_NODES, _WEIGHTS = special.roots_hermitenorm(60)


@dataclass(frozen=True)
class Margin:
    """A standard normal value, cut into the categories from the lowest that was given to the highest."""

    codes: Floats
    shares: Floats

    @classmethod
    def of(cls, answers: Floats, codes: Floats) -> Self:
        """A category that nobody chose counts half an answer, so that its two cuts are apart."""
        cells = np.searchsorted((codes[1:] + codes[:-1]) / 2, answers)
        given = slice(cells.min(), cells.max() + 1)
        counts = np.maximum(np.bincount(cells)[given], 0.5)
        return cls(codes[given], counts / counts.sum())

    @property
    def cuts(self) -> Floats:
        return special.ndtri(self.shares.cumsum()[:-1])

    def answers_share(self, signal: float) -> float:
        """The share of the answers' variance that a share ``signal`` of the latent variance explains."""
        passed = special.ndtr((np.sqrt(signal) * _NODES[:, None] - self.cuts) / np.sqrt(1 - signal))
        mean = self.shares @ self.codes
        expected = self.codes[0] + passed @ np.diff(self.codes)
        explained = np.average((expected - mean) ** 2, weights=_WEIGHTS)
        return float(explained / (self.shares @ (self.codes - mean) ** 2))

    def signal(self, noise: float) -> float:
        """The share of the latent variance that is not noise, where the answers' share of ``noise`` is known.

        This is the polychoric correlation. The probit's tangent would overstate it for a rare answer.
        """
        share = np.clip(1 - noise, self.answers_share(_LEAST_SIGNAL), self.answers_share(_MOST_SIGNAL))
        return optimize.brentq(lambda own: self.answers_share(own) - share, _LEAST_SIGNAL, _MOST_SIGNAL)

    def noisy_sd(self, noise: float) -> float:
        """The sd of the latent value with its noise, as a multiple of the noise sd."""
        return float((1 - self.signal(noise)) ** -0.5)

    def gain(self, noise: float) -> float:
        """The latent sds that go with a change of one sd in the expected answer."""
        signal = self.signal(noise)
        return float(np.sqrt(signal / self.answers_share(signal)))
