"""Traits as weighted sums of `Literal`'s latent curve at made-up rows, with dense laws."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from tests.reference.literal_diary import Literal
from tests.reference.splines import bspline

HOURS = np.linspace(8, 22, 6)  # a curve of six splines is fixed by its values here


class Sum(NamedTuple):
    """offset + weights · the curve at the rows. A row whose `entry` is negative has only the day's runs."""

    rows: pd.DataFrame
    weights: np.ndarray
    offset: float = 0.0


def hour_weights(hours):
    """Those of `HOURS` that give a curve's average over ``hours``."""
    return bspline((np.asarray(hours) - 8) / 14, 6).mean(0) @ np.linalg.inv(bspline((HOURS - 8) / 14, 6))


def at_hours(rows):
    return rows.drop(columns="hour").merge(pd.DataFrame({"hour": HOURS}), how="cross")


def slope_weights(day):
    return np.linalg.pinv(np.vander(day, 2))[0]


class LiteralTraits:
    """Each method that makes a `Sum` takes one subject's rows."""

    def __init__(self, model, table):
        self.literal = literal = Literal(model, table)
        self.table = table
        self.over_rows = hour_weights(table["hour"])
        # What of the visits' and the rows' covariates follows the time belongs to the population.
        self.courses = []
        for hour in HOURS:
            rows = table.assign(hour=hour)
            varying = literal.mean(rows) - literal.mean(rows, "subject") + self._of_row_terms(rows)
            self.courses.append(np.linalg.lstsq(self._in_time(rows), varying)[0])
        self.at_fitted_times = self._population(table)

    def _of_row_terms(self, rows):
        effects = zip(self.literal.labels("row_term"), self.literal.value("row_effect"), strict=True)
        return sum(self.literal.centred(name, rows) * effect for name, effect in effects)

    def _in_time(self, rows):
        day, literal = rows["day"].to_numpy(), self.literal
        bends = np.exp(-day[:, None] / literal.schema.time_unit / literal.structure.design.bends)
        return np.hstack([bspline(day / 12, 7), bends])

    def _population(self, rows):
        """(hours, rows)."""
        mu = [self.literal.population(rows.assign(hour=hour)) for hour in HOURS]
        return mu + np.array(self.courses) @ self._in_time(rows).T

    def _over_visits(self, own, over_hours, weigh):
        """Each row stands for its share of its visit, and the population's part is at everyone's times."""
        by_visit = own.groupby("entry")["day"]
        of_visits = pd.Series(weigh(by_visit.first().to_numpy()), by_visit.first().index)
        weights = (own["entry"].map(of_visits) / by_visit.transform("size")).to_numpy()
        shared = over_hours @ self.at_fitted_times @ weigh(self.table["day"].to_numpy())
        offset = shared - over_hours @ self._population(own) @ weights
        return Sum(at_hours(own.assign(entry=-1)), np.kron(weights, over_hours), offset)

    def level(self, own, window=None):
        over_hours = self.over_rows if window is None else hour_weights(np.linspace(*window, 4001)[1::2])
        return self._over_visits(own, over_hours, lambda day: np.full(len(day), 1 / len(day)))

    def trend(self, own):
        if own["day"].nunique() > 1:
            return self._over_visits(own, self.over_rows, slope_weights)
        # Their own line: without runs, which stay as they are on one day, and without the population's part.
        two_days = pd.concat([own[:1].assign(day=0.0), own[:1].assign(day=1.0)])
        rows, weights = at_hours(two_days.assign(entry=np.nan)), np.kron([-1, 1], self.over_rows)
        shared = self.over_rows @ self.at_fitted_times @ slope_weights(self.table["day"].to_numpy())
        return Sum(rows, weights, shared - weights @ self.literal.population(rows))

    def slope(self, own, column, values):
        """The effect of a unit of ``column``, averaged over the rows by the squares of its ``values``."""
        shares = np.asarray(values**2 / (values**2).sum())
        rows = pd.concat([own, own.assign(**{column: own[column] + 1})]).assign(entry=np.nan)
        return Sum(at_hours(rows), np.kron(np.append(-shares, shares), self.over_rows))

    def of_visit(self, own):
        """The level of the visit whose rows these are."""
        return Sum(at_hours(own), np.kron(np.full(len(own), 1 / len(own)), self.over_rows))

    def _covariance(self, a, b):
        """A row whose `entry` is missing has nothing of W. No two rows share a negative one."""
        literal = self.literal
        b = b.assign(entry=b["entry"].where(~(b["entry"] < 0), -2))
        has_w = np.outer(a["entry"].notna(), b["entry"].notna())
        lasting = literal.subject_loadings(a) @ literal.subject_loadings(b).T
        return lasting + has_w * literal.visit_covariance(a, b)

    def joint(self, own, sums):
        """The traits' mean and covariance, and their covariance with the subject's latent rows."""
        rows = pd.concat([each.rows for each in sums], ignore_index=True)
        trait = np.repeat(np.arange(len(sums)), [len(each.rows) for each in sums])
        weights = (trait == np.arange(len(sums))[:, None]) * np.concatenate([each.weights for each in sums])
        mean = weights @ self.literal.mean(rows) + [each.offset for each in sums]
        return mean, weights @ self._covariance(rows, rows) @ weights.T, weights @ self._covariance(rows, own)

    def laws(self, own, sums, noise_sd=None):
        """The mean and the covariance before the diary, and after it."""
        literal = self.literal
        mean, covariance, cross = self.joint(own, sums)
        noise_sd = literal.noise_sd(own) if noise_sd is None else noise_sd
        gain = cross @ np.linalg.inv(literal.covariance(own, own) + np.diag(noise_sd**2))
        return mean, covariance, mean + gain @ (own["y"] - literal.mean(own)), covariance - gain @ cross.T

    def weighted_laws(self, own, sums, log_likelihood, rng, count=200_000):
        """The mean and the covariance after a diary of any family, by importance sampling from the prior."""
        mean, covariance, cross = self.joint(own, sums)
        joint = np.block([[covariance, cross], [cross.T, self.literal.covariance(own, own)]])
        draws = rng.multivariate_normal(np.append(mean, self.literal.mean(own)), joint, count)
        traits, latent = np.split(draws, [len(sums)], axis=1)
        weights = np.exp(log_likelihood(latent).sum(1))
        return np.average(traits, 0, weights), np.cov(traits.T, aweights=weights)

    def variability(self, own):
        """The mean and the variance of the log noise sd, averaged over the visits, before and after."""
        literal = self.literal
        typical, spread = float(literal.value("noise_sd")), float(literal.value("noise_spread"))
        logs = np.log(typical) + spread * np.linspace(-7, 7, 141)
        effects = zip(literal.labels("noise_term"), literal.value("noise_effect"), strict=True)
        of_rows = sum(
            effect * (literal.written(name, own) - literal.written(name, literal.visits).mean())
            for name, effect in effects
        )
        values = logs + pd.Series(of_rows).groupby(own["entry"].to_numpy()).first().mean()
        mean, covariance = literal.mean(own), literal.covariance(own, own)
        prior = stats.norm(np.log(typical), spread).pdf(logs)
        likelihood = [
            stats.multivariate_normal.pdf(own["y"], mean, covariance + np.diag(np.exp(2 * (log + of_rows))))
            for log in logs
        ]
        found = []
        for weights in (prior, prior * likelihood):
            found += [np.average(values, weights=weights), float(np.cov(values, aweights=weights, ddof=0))]
        return found
