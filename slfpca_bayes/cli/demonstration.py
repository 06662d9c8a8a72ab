"""`demo`: the whole job on a simulated study."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from slfpca_bayes.cli import analysis
from slfpca_bayes.cli.flags import Decomposing, Posterior, Reporting
from slfpca_bayes.cli.folder import results_in
from slfpca_bayes.cli.intake import Study
from slfpca_bayes.report.tables import write_csv
from slfpca_bayes.simulation.designs import DESIGNS
from slfpca_bayes.simulation.simulate import simulate


class _Demo(NamedTuple):
    sizes: dict[str, Any]
    model: dict[str, Any]
    reporting: Reporting
    by_level: dict[str, str]  # for a user who gives the formula of only one level


_DEMOS = {
    "typing": _Demo(
        {"n_subjects": 80, "n_visits": 20, "visit_correlation": 0.5},
        {"formula": "age + sex + within(sleep) + weekend"},
        Reporting(
            contrast=("weekend=1,0",),
            window=(0, 3),
            labels=("speed=typing speed", "hours_awake=hours awake", "T=day of the study"),
        ),
        {"subject_formula": "age + sex", "visit_formula": "within(sleep) + weekend"},
    ),
    "trial": _Demo(
        {"n_subjects": 50},
        {"formula": "arm * post + within(pleasantness) + age", "family": "ordinal"},
        Reporting(contrast=("arm=therapy,control", "post=1,0")),
        {},
    ),
}


def _completed(demo: _Demo, posterior: Posterior, reporting: Reporting) -> tuple[Posterior, Reporting]:
    """The demo's own choices stand wherever the user made none."""
    model, levels = dict(demo.model), (posterior.subject_formula, posterior.visit_formula)
    if levels != (None, None):
        model |= {"formula": None} | ({} if posterior.formula else demo.by_level)
    elif posterior.formula is None and posterior.sample and not reporting.contrast:
        window = reporting.window or demo.reporting.window
        reporting = replace(reporting, contrast=demo.reporting.contrast, window=window)
    reporting = replace(reporting, labels=reporting.labels or demo.reporting.labels)
    unset = {name: value for name, value in model.items() if getattr(posterior, name) is None}
    return replace(posterior, **unset, random_seed=posterior.random_seed or 0), reporting


def demonstrate(
    design: str,
    n_subjects: int | None,
    out: Path,
    overwrite: bool,
    posterior: Posterior,
    reporting: Reporting,
    progressbar: bool,
) -> None:
    demo, name = _DEMOS[design], f"simulated_{design}.csv"
    posterior, reporting = _completed(demo, posterior, reporting)
    decomposing = Decomposing(domain=DESIGNS[design].process.domain)
    plan = analysis.Plan.of(decomposing, posterior, reporting, progressbar)
    sizes: dict[str, Any] = demo.sizes | ({} if n_subjects is None else {"n_subjects": n_subjects})
    with results_in(out, [*analysis.FILES, name], overwrite) as stage:
        study = simulate(design, **sizes, random_seed=posterior.random_seed)
        write_csv(study.table, stage / name, simulated=True)
        analysis.analyse(Study(study.table, study.columns | {"exposure": plan.exposure}), plan, stage)
