"""Values far from all others."""

import numpy as np
import pandas as pd
import pytest

from slfpca_bayes.data.screening.outliers import Tails

RNG = np.random.default_rng(0)
HONEST = {
    "normal": RNG.normal(4, 1, 3000),
    "skewed": RNG.lognormal(0, 1, 3000),
    "heavy tails": RNG.standard_t(4, 3000),
    "rating": RNG.integers(1, 8, 3000),
    "slider": RNG.integers(0, 101, 3000),
    "counts": RNG.poisson(2, 3000),
    "rare event": RNG.random(3000) < 0.002,
    "effect coding": RNG.choice([-1, 0, 1], 300),
    "doses": RNG.choice([0, 1, 10, 100], 300),
    "a follow-up wave": np.r_[np.tile(np.arange(7), 50), np.tile(np.arange(365, 372), 20)],
}


@pytest.mark.parametrize("name", HONEST)
def test_honest_columns_raise_nothing(name):
    assert Tails.of(1.0 * HONEST[name], pd.RangeIndex(len(HONEST[name]))).warning("x") is None


@pytest.mark.parametrize(
    ("name", "codes", "each"),
    [
        ("normal", [999], 1),
        ("normal", [-99, 999], 3),
        ("normal", [997, 998, 999], 200),
        ("normal", [432.1], 1),
        ("rating", [-9], 900),
        ("rating", [99, 9999], 2),
        ("slider", [-99], 5),
    ],
)
def test_far_values_are_named_with_a_row_and_the_option(name, codes, each):
    values = np.r_[HONEST[name][0], np.repeat(codes, each), HONEST[name]]
    text = Tails.of(1.0 * values, pd.RangeIndex(10, 10 + len(values))).warning("x")
    assert f"na_values={{'x': {codes}}}" in text and f"in {each * len(codes):,} row" in text
    assert "row 11," in text


@pytest.mark.parametrize("decimals", [0, 1, 8])
def test_the_tails_of_parts_join_to_those_of_the_sorted_column(decimals):
    values = np.random.default_rng(1).normal(0, 5, 500_000).round(decimals)
    rows = pd.RangeIndex(len(values))
    found = Tails.join([Tails.of(values[a:b], rows[a:b]) for a, b in [(0, 0), (0, 30), (30, None)]])
    distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
    ends = [k for k in range(len(distinct)) if k < 100 or k >= len(distinct) - 100]
    for ours, literal in [(found.values, distinct), (found.rows, first), (found.counts, counts)]:
        np.testing.assert_array_equal(ours, literal[ends])
