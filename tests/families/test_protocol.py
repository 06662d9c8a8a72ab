"""A family with a log link, written against the protocol alone, runs from the table to the forecast."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import slfpca_bayes as sb
from slfpca_bayes.families.choice import FAMILIES
from slfpca_bayes.families.family import Coded, Family, Tilted, Words
from tests.conftest import short_run

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
WEIGHTS /= WEIGHTS.sum()


@dataclass(frozen=True)
class Counts(Family):
    name = "counts"
    fixed_noise = 1.0
    limits = (0.0, np.inf)

    @classmethod
    def for_answers(cls, answers, schema, noise, bounds):
        return cls(np.log(answers.mean()), answers.std() / answers.mean())

    def describe(self):
        return "family='counts'"

    def words(self, value, label):
        return Words(value, f"log {value}", "a Poisson likelihood")

    def _working(self, counts):
        with np.errstate(divide="ignore"):
            return (np.log(counts) - self.center) / self.unit

    def _rates(self, mean, variance):
        return np.exp(self.latent(mean[..., None] + np.sqrt(variance)[..., None] * NODES))

    def coded(self, answers, where):
        return Coded(answers.astype(int), self._working(answers + 0.5))

    def answer(self, noisy, at):
        return np.floor(np.exp(self.latent(noisy)))

    def noisy_range(self, answers, at):
        return self._working(np.floor(answers))[None], self._working(np.floor(answers) + 1)[None]

    def tilted(self, coded, at, mean, variance, noise, importance):
        rates = self._rates(mean + 0 * noise, variance)
        counts = coded.cell[:, None]
        logs = counts * np.log(rates) - rates - special.gammaln(counts + 1) + np.log(WEIGHTS)
        shares, slopes = special.softmax(logs, axis=-1), self.unit * (counts - rates)
        slope = (shares * slopes).sum(-1)
        curvature = (shares * (self.unit**2 * rates - slopes**2)).sum(-1) + slope**2
        by_own = {name: 0 * getattr(at, name) for name in ("edges", "weights", "spreads")}
        return Tilted(special.logsumexp(logs, axis=-1), slope, curvature, 0 * slope, 0 * slope, by_own)

    def mean(self, at, mean, variance, noise):
        return np.exp(self.latent(mean) + self.unit**2 * variance / 2)

    def below(self, noisy, at, mean, variance, noise):
        most = np.floor(np.exp(self.latent(noisy)) - 0.5) + 0 * mean
        return (stats.poisson.cdf(most[..., None], self._rates(mean, variance)) @ WEIGHTS).mean(0)

    def with_noise(self, at, latent, noise, rng, is_shared=False):
        return self._working(rng.poisson(np.exp(self.latent(latent))) + 0.5)

    def noise_variance(self, at, noise):
        return special.polygamma(1, np.exp(self.center)) / self.unit**2 + 0 * noise


def test_a_log_link_needs_no_change_outside_its_own_class(monkeypatch):
    monkeypatch.setitem(FAMILIES, "counts", Counts)
    rng = np.random.default_rng(0)
    person, day, _ = np.indices((25, 5, 4)).reshape(3, -1)
    table = pd.DataFrame(
        {"id": person, "day": day, "hour": rng.uniform(8, 22, 500), "x": rng.normal(size=500)}
    )
    table["y"] = rng.poisson(np.exp(1.2 + 0.3 * table["x"] + rng.normal(0, 0.3, 25)[person]))
    fitted, new = table[person < 24], table[person == 24]
    columns = {"value": "y", "position": "hour", "subject": "id", "visit": "day", "domain": (8, 22)}
    model = sb.ScoreModel(sb.fit(fitted, **columns, n_basis=5, progressbar=False), "x", family="counts")
    effect = short_run(model, draws=60, tune=30).average_effects().iloc[0]

    assert effect["estimate"] == pytest.approx(0.3, abs=3 * effect["sd"])
    assert effect["sd"] < 0.06
    assert float(model.mean_curve().mean()) == pytest.approx(fitted["y"].mean(), rel=0.05)
    assert model.residuals()["z"].std() == pytest.approx(1, abs=0.12)
    assert (model.predict(new, given=new[:8], noise=True, random_seed=1) % 1 == 0).all()
    forecasts = model.backtest(new, draws=20, progressbar=False)
    assert (forecasts[["lower", "upper"]] % 1 == 0).all(axis=None)
    assert forecasts["covered"].mean() > 0.75
    assert model.agreement().query("where == 'x'").eval("lower < observed < upper").item()


def test_nothing_outside_the_families_asks_which_it_has():
    package = Path(sb.__file__).parent
    asks = re.compile(
        r"families\.(binary|ordinal|student|mixture)|family\.name (==|!=|in)|\([\w.]*family, Gaussian"
    )
    files = [file for file in package.rglob("*.py") if "families" not in file.relative_to(package).parts]
    assert len(files) > 100
    assert [file.name for file in files if asks.search(file.read_text("utf-8"))] == []
