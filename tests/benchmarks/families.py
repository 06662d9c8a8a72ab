"""`python -m tests.benchmarks.families [CASE ...]`: each family's posterior beside a literal model's.

The literal model samples every score, so the difference is what expectation propagation costs, plus Monte
Carlo error. The data are simulated: 40 people, 6 days, 3 rows a day.
"""

import sys
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import slfpca_bayes as sb
from tests.reference.literal_family import literal_model

# What `sb.simulate` and the model are given. A latent value of 4.65 is passed by 30% of the rows.
CASES = {
    "student": ({"family": "student", "noise_spread": 0.3}, {"family": "student"}),
    "student, bounds": (
        {"family": "student", "bounds": (3, 5.5)},
        {"family": "student", "bounds": (3, 5.5), "noise": "shared"},
    ),
    "floor": ({"bounds": (4.65, None), "noise_spread": 0.3}, {"bounds": (4.65, None)}),
    "ordinal": (
        {"family": "ordinal", "thresholds": (4.65, 5.1, 5.5, 6.1), "noise_spread": 0.3},
        {"family": "ordinal"},
    ),
    "binary": ({"family": "binary", "thresholds": (4.0,)}, {"family": "binary"}),
    # A latent value of 4 is a count of 55 for one unit of exposure.
    "poisson, rare": ({"family": "poisson", "exposure": (0.001, 0.003)}, {}),
    "poisson": ({"family": "poisson", "exposure": (0.02, 0.06)}, {}),
    "negative binomial": (
        {
            "family": "negative_binomial",
            "exposure": (0.05, 0.15),
            "dispersion_power": 0.4,
            "noise_spread": 0.3,
        },
        {},
    ),
    "gamma": ({"family": "gamma", "noise_spread": 0.3}, {}),
    "lognormal, limit": (
        {"family": "lognormal", "bounds": (30, None)},
        {"bounds": (30, None), "noise": "shared"},
    ),
}


def _factory(prior):
    return lambda name, shape: getattr(pm, prior.family)(name, **prior.parameters)


def _priors(model):
    """The model's own. A level's scores are those of its one component and then of its remainders."""
    own = {name: _factory(prior) for name, prior in model.priors.items()}

    def sds(name, shape):
        rest = name.replace("_sd", "_remainder_sd")
        return pt.concatenate([own[name](name, ()), own[rest](rest, ())])

    def gaps(name, shape):
        free = own[name](name, shape)
        return free / free.sum()

    return (
        own
        | dict.fromkeys(("subject_sd", "visit_sd"), sds)
        | dict.fromkeys(("subject_coupling", "visit_coupling"), lambda name, shape: pt.zeros(shape))
        | {"threshold_gaps": gaps}
    )


def _literal(model, options):
    structure, family = model.structure, model.structure.family
    rows, free = structure.observed.rows, structure.anchor.freedom["mean"]
    at = structure.visits.basis.at(rows.position)
    phi, psi = (
        at @ np.hstack([structure.anchor.components[level].vectors, structure.remainder(level).shapes])
        for level in ("subject", "visit")
    )
    # The mean's coefficients are standardised, which leaves the model as it is and helps NUTS.
    scale = np.minimum(free.prior_sd, 0.2)
    return scale, literal_model(
        rows.value,
        mean_basis=family.unit * at @ free.directions * scale,
        mean_prior=(free.prior_mean / scale, free.prior_sd / scale),
        offset=family.latent(at @ structure.anchor.mean[:, 0] + rows.offset),
        phi=phi,
        psi=psi,
        subject=structure.visits.subject[rows.curve],
        curve=rows.curve,
        priors=_priors(model),
        family=family.name,
        noise=structure.noise,
        bounds=options.get("bounds", (None, None)),
    )


def differences(case, n_subjects=40, draws=2000):
    """By variable: how far the means are apart, in sds, and the ratios of the sds."""
    simulated, options = CASES[case]
    study = sb.simulate("diary", n_subjects=n_subjects, n_visits=6, n_points=3, random_seed=1, **simulated)
    columns = study.columns | {"time": None, "exposure": "exposure" if "exposure" in simulated else None}
    family = simulated.get("family", "gaussian")
    fit = sb.fit(study.table, **columns, family=family, n_components=(1, 1), serial=False, progressbar=False)
    model = sb.ScoreModel(fit, eigenfunctions="fixed", **options)
    ours = model.sample(draws // 2, random_seed=1, progressbar=False, log_likelihood=None)[
        "posterior"
    ].to_dataset()
    ours["visit_score"] = model.scores("visit")
    scale, literal = _literal(model, options)
    theirs = pm.sample(
        draws, tune=700, chains=2, cores=1, model=literal, target_accept=0.9, random_seed=1, progressbar=False
    )["posterior"]
    pairs = {name: theirs[name].values[..., :1] for name in ("subject_score", "visit_score")}
    pairs["mean_shape"] = theirs["mean"].values * scale
    pairs |= {name: theirs[name].values for name in ours if name in theirs and name not in pairs}
    for name, exact in pairs.items():
        exact, found = (x.reshape(x.shape[0] * x.shape[1], -1) for x in (exact, ours[name].values))
        free = exact.std(0) > 1e-9  # the outer thresholds are fixed
        shift = np.abs(found.mean(0) - exact.mean(0))[free] / exact.std(0)[free]
        yield name, shift, found.std(0)[free] / exact.std(0)[free]


def compare(case):
    print(f"\n{case}")
    for name, shift, ratio in differences(case):
        print(
            f"  {name:22} means within {shift.max():.2f} sd; sds {ratio.min():.2f} to {ratio.max():.2f}x",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.FitWarning)
    for name in sys.argv[1:] or CASES:
        compare(name)
