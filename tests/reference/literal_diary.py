"""The score model of `tests.pinned`'s diary as one normal over rows, in the user's units.

It is built from a draw's named variables and the table. Of the model it reads only constants: the scales,
and the shapes from which the fit anchors it.
"""

import numpy as np
import pandas as pd
from scipy import linalg, stats

from tests.reference.splines import bspline

LEVELS = {
    "arm[T.therapy]": "subject",
    "age": "subject",
    "arm[T.therapy]:day": "subject",
    "weekend": "visit",
    "arm[T.therapy]:weekend": "visit",
    "within(stress)": "row",
    "coffee": "row",
}


def _lower(diagonal, below):
    matrix = np.diag(diagonal)
    matrix[np.tril_indices(len(matrix), -1)] = below
    return matrix


def _same(a, b, *names):
    return np.all([np.equal.outer(a[name].to_numpy(), b[name].to_numpy()) for name in names], axis=0)


class Literal:
    """``table`` is what was fitted. A stranger's rows need the column `usual`, their mean stress."""

    def __init__(self, model, table, point=None):
        self.structure, self.schema, self.table = model.structure, model.fit.schema, table
        self.point = model.idata["posterior"].to_dataset().isel(chain=0, draw=0) if point is None else point
        self.visits = table.drop_duplicates(["id", "entry"]).sort_values(["id", "day"])
        self.units = {"subject": table.drop_duplicates("id"), "visit": self.visits, "row": table}
        self.usual, self.size = table.groupby("id")["stress"].mean(), model.fit.visits.size

    def value(self, name):
        return self.point[name].values if name in self.point else np.zeros(0)

    def labels(self, dim):
        return self.point[dim].values.tolist() if dim in self.point.dims else []

    def splines(self, rows):
        return bspline((rows["hour"].to_numpy() - 8) / 14, self.size)

    def time(self, rows):
        return (rows["day"].to_numpy() - self.schema.time_center) / self.schema.time_unit

    def written(self, name, rows):
        if ":" in name:
            return np.prod([self.written(part, rows) for part in name.split(":")], axis=0)
        if name == "within(stress)":
            usual = rows["id"].map(self.usual)
            return (rows["stress"] - usual.fillna(rows.get("usual", np.nan))).to_numpy()
        return (rows["arm"] == "therapy" if name == "arm[T.therapy]" else rows[name]).to_numpy(float)

    def centred(self, name, rows):
        if name.endswith(":day"):
            return self.centred(name.removesuffix(":day"), rows) * rows["day"].to_numpy()
        return self.written(name, rows) - self.written(name, self.units[LEVELS[name]]).mean()

    def population(self, rows):
        anchor, family, (first, last) = self.structure.anchor, self.structure.family, (0, 12)
        scaled = (rows["day"].to_numpy() - first) / (last - first)
        end = scaled.clip(0, 1)  # beyond which the mean follows its tangent
        tangent = (bspline(end + 1e-6, 7) - bspline(end - 1e-6, 7)) / 2e-6
        matrix = anchor.mean
        if "mean_shape" in self.point:
            matrix = matrix + (anchor.freedom["mean"].directions @ self.value("mean_shape")).reshape(-1, 7)
        mu = (self.splines(rows) @ matrix * (bspline(end, 7) + (scaled - end)[:, None] * tangent)).sum(1)
        since = (rows["day"].to_numpy() - first).clip(0) / self.schema.time_unit
        mu += np.exp(-since[:, None] / self.structure.design.bends) @ self.value("mean_bend")
        return family.center + family.unit * mu

    def mean(self, rows, level="visit"):
        total = self.population(rows)
        for name, curve in zip(self.labels("effect_column"), self.value("effect_spline"), strict=True):
            if level == "visit" or LEVELS[name] == "subject":
                total += self.centred(name, rows) * (self.splines(rows) @ curve)
        for name, effect in zip(self.labels("row_term"), self.value("row_effect"), strict=True):
            total += self.centred(name, rows) * effect
        return total

    def _basis(self, level, rows):
        at = self.splines(rows)
        return at if level == "visit" else np.hstack([at, self.time(rows)[:, None] * at])

    def _own(self, level, rows):
        """The loadings of the components and then of the remainder."""
        anchor, rest = self.structure.anchor, self.structure.remainder(level).shapes
        vectors = anchor.components[level].vectors
        if f"{level}_shape" in self.point:
            moves = anchor.freedom[level].directions @ self.value(f"{level}_shape")
            vectors = vectors + np.pad(moves, ((0, 0), (0, vectors.shape[1] - moves.shape[1])))
        root = _lower(self.value(f"{level}_sd"), self.value(f"{level}_coupling"))
        return self._basis(level, rows) @ np.hstack(
            [vectors @ root, rest * self.value(f"{level}_remainder_sd")]
        )

    def _sloped(self, rows, level="visit"):
        """Each row's share of the slopes' scores, on columns that are orthonormal within subjects."""
        names, table = self.labels("slope_term"), self.table
        fitted = pd.DataFrame({name: self.centred(name, table) for name in names})
        within = fitted - fitted.groupby(table["id"].to_numpy()).transform("mean")
        turn = np.linalg.inv(linalg.cholesky(within.T @ within / len(table)))
        vectors = self.structure.anchor.components["subject"].vectors
        mimicked = np.linalg.lstsq(self._basis("subject", table) @ vectors, fitted.to_numpy())[0]
        x = [
            self.centred(name, rows) if level == "visit" or LEVELS[name] == "row" else np.zeros(len(rows))
            for name in names
        ]
        return (np.transpose(x) - self._basis("subject", rows) @ vectors @ mimicked) @ turn

    def subject_loadings(self, rows, level="visit"):
        own, count = self._own("subject", rows), len(self.labels("slope_term"))
        if not count:
            return own
        links = _lower(np.ones(count), self.value("slope_link"))
        links *= (self.value("slope_scale") / np.linalg.norm(links, axis=1))[:, None]
        coupling = self.value("slope_coupling")
        weights = np.hstack([coupling, np.zeros((count, own.shape[1] - coupling.shape[1])), links])
        return np.pad(own, ((0, 0), (0, count))) + self._sloped(rows, level) @ weights

    def visit_covariance(self, a, b):
        """Of W."""
        left, right, together = self._own("visit", a), self._own("visit", b), _same(a, b, "id")
        same, whole = _same(a, b, "id", "entry"), left @ right.T
        if "serial_persistence" not in self.point:
            return whole * same
        days = self.visits.groupby("id")["day"]
        gaps, spans = days.diff(), days.max() - days.min()
        gap, span = gaps[gaps > 0].median(), spans[spans > 0].median()
        lag = np.abs(np.subtract.outer(a["day"].to_numpy(), b["day"].to_numpy()))
        persistence, independence = self.value("serial_persistence"), self.value("serial_independence")
        rate = 1 / span - (1 - independence) * np.log(persistence) / gap
        correlated = whole * persistence**independence * np.exp(-rate * lag)
        if "slow_share" in self.point:
            level = self._own("visit", self.table).mean(0)
            slow = self.value("slow_share") * np.outer(left @ level, right @ level) / (level @ level)
            slower = (rate * span) ** self.value("slow_pace") / span
            correlated += slow * (
                0.999 * np.exp(-slower * lag) - persistence**independence * np.exp(-rate * lag)
            )
        return np.where(same, whole, correlated * together)

    def covariance(self, a, b, levels=("visit", "visit")):
        """Between the curves of these ``levels`` at the rows ``a`` and at the rows ``b``."""
        total = (
            self.subject_loadings(a, levels[0]) @ self.subject_loadings(b, levels[1]).T * _same(a, b, "id")
        )
        return total + self.visit_covariance(a, b) if levels == ("visit", "visit") else total

    def noise_sd(self, rows):
        if "subject_noise_sd" in self.point:
            sd = self.point["subject_noise_sd"].sel(subject=rows["id"].to_numpy()).values
        else:
            sd = np.full(len(rows), self.value("noise_sd") if "noise_sd" in self.point else 1.0)
        sd = np.sqrt(sd**2 + 1e-8 * self.structure.family.unit**2)
        for name, effect in zip(self.labels("noise_term"), self.value("noise_effect"), strict=True):
            sd *= np.exp(effect * (self.written(name, rows) - self.written(name, self.visits).mean()))
        return sd

    def of_values(self, rows):
        return self.covariance(rows, rows) + np.diag(self.noise_sd(rows) ** 2)

    def log_density(self, rows):
        if not len(rows):
            return 0.0
        return stats.multivariate_normal(self.mean(rows), self.of_values(rows)).logpdf(rows["y"])

    def conditional(self, known, wanted, level="visit"):
        """Mean and covariance of the noise-free curves at the rows ``wanted``, given the rows ``known``."""
        mean, covariance = self.mean(wanted, level), self.covariance(wanted, wanted, (level, level))
        if not len(known):
            return mean, covariance
        cross = self.covariance(wanted, known, (level, "visit"))
        gain = cross @ np.linalg.inv(self.of_values(known))
        return mean + gain @ (known["y"].to_numpy() - self.mean(known)), covariance - gain @ cross.T

    def forecast(self, known, row):
        """The law of one new value."""
        mean, covariance = self.conditional(known, row)
        return stats.norm(mean[0], np.sqrt(covariance[0, 0] + self.noise_sd(row)[0] ** 2))


class LiteralGroups(Literal):
    """With the groupings "site", in which people nest, and "word", which their visits cross.

    Fitted groups have the draw's effects, and any other group is random.
    """

    def _parts(self, grouping):
        return [name.split(": ")[1] for name in self.labels("group_part") if name.startswith(grouping)]

    def group_root(self, grouping):
        sd = self.value("group_sd")[[name.startswith(grouping) for name in self.labels("group_part")]]
        links = self.value("group_link")[[name.startswith(grouping) for name in self.labels("group_pair")]]
        root = _lower(np.ones(len(sd)), links)
        return root * (sd / np.linalg.norm(root, axis=1))[:, None]

    def group_loadings(self, grouping, rows, level="visit"):
        """Of each row on its group's standard scores."""
        columns = []
        for name in self._parts(grouping):
            if name == "level":
                column = np.ones(len(rows))
            elif name == "day":
                column = rows["day"].to_numpy() - self.visits["day"].mean()
            elif name in LEVELS:
                column = self.centred(name, rows)
            else:
                place = self.labels("group_part").index(f"{grouping}: {name}")
                column = self.splines(rows) @ self.structure.groups.shapes[place, : self.size]
            is_lasting = grouping == "site" and LEVELS.get(name) != "visit"
            columns.append(column * (level == "visit" or is_lasting))
        return np.transpose(columns) @ self.group_root(grouping)

    def group_effects(self, grouping, rows, level="visit"):
        scores = dict(zip(self.labels("group_entry"), self.value("group_score"), strict=True))
        own = [
            [scores.get(f"{grouping} {label}: {name}", 0.0) for name in self._parts(grouping)]
            for label in rows[grouping]
        ]
        return (self.group_loadings(grouping, rows, level) * own).sum(1)

    def group_covariance(self, grouping, a, b, levels=("visit", "visit")):
        left, right = (self.group_loadings(grouping, *own) for own in zip((a, b), levels, strict=True))
        return left @ right.T * _same(a, b, grouping)

    def mean(self, rows, level="visit"):
        return super().mean(rows, level) + sum(
            self.group_effects(own, rows, level) for own in ("site", "word")
        )

    def covariance(self, a, b, levels=("visit", "visit")):
        total = super().covariance(a, b, levels)
        for grouping in ("site", "word"):
            is_unseen = ~a[grouping].isin(self.table[grouping]).to_numpy()
            total += self.group_covariance(grouping, a, b, levels) * is_unseen[:, None]
        return total
