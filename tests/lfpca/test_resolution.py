"""The warning that the basis is too coarse."""

import re

import numpy as np
import pytest

import slfpca_bayes as sb
from tests.data.diary import diary, fit_of, in_form


def offered(fit):
    return [int(size) for note in fit.notes for size in re.findall(r"try n_basis=(\d+)", note)]


def with_detail(level, points):
    """Six waves across the day, which ten splines cannot draw, with the variance of the noise."""
    table = diary(points=points, people=20, days=5)
    owner = {"mean": 0 * table["id"], "subject": table["id"], "visit": 5 * table["id"] + table["day"]}[level]
    sign = np.random.default_rng(1).choice([-1, 1], owner.max() + 1)[owner]
    return table.assign(y=table["y"] + 0.4 * 2**0.5 * sign * np.sin(12 * np.pi * (table["hour"] - 8) / 14))


@pytest.mark.parametrize(("level", "points"), [("mean", 6), ("subject", 15), ("visit", 60)])
def test_the_offered_basis_finds_the_true_noise_and_ends_the_warning(level, points):
    table = with_detail(level, points)
    coarse = fit_of(table)
    (size,) = offered(coarse)
    fine = fit_of(table, n_basis=size)
    assert not offered(fine) and size <= 30
    assert coarse.to_dataset()["noise_variance"] > 0.25
    assert fine.to_dataset()["noise_variance"] == pytest.approx(0.16, rel=0.2)


def test_a_dask_fit_gives_the_same_warning():
    table = with_detail("subject", 15)
    assert fit_of(in_form(table, "dask", None)).notes == fit_of(table).notes != ()


@pytest.mark.parametrize("design", ["sim1", "sim2", "sim3", "single", "uneven", "typing"])
@pytest.mark.slow
def test_smooth_curves_raise_nothing_whatever_the_noise(design):
    for seed in range(4):
        study = sb.simulate(design, n_subjects=60, random_seed=seed)
        name, table = study.columns["value"], study.table
        z = (table[name] - table[name].mean()) / table[name].std()
        wild = z + np.random.default_rng(seed).standard_t(2, len(z)) / 2
        columns = {"visit": None, "time": None} | study.columns
        for values in (z, wild, (1.3 * z).round().clip(-3, 3)):
            assert not offered(fit_of(table.assign(**{name: values}), **columns, method="ols"))
