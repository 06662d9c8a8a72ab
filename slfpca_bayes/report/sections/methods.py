"""A paragraph for a paper's methods, built from the model that was fitted."""

import json
import platform
from importlib import metadata
from typing import Any

from slfpca_bayes.checks.sampling import ADDED
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.estimators.estimate import DEFAULT_PVE
from slfpca_bayes.formulas.language.rules import unit_of
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.plots.names import group_word
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.sections.trust import check_value
from slfpca_bayes.report.sections.variation import is_serial, unknown_groups
from slfpca_bayes.report.words import counted, listed
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.version import __version__

CITATION = (
    "Pai, N., Fang, Y., Sen, S., Wu, Z. and Cui, E. Sparse Longitudinal Functional Principal Component "
    "Analysis for Episodic Ambulatory Behavioral Assessments."
)
_ESTIMATORS = {
    "likelihood": "by penalised Gaussian likelihood, started from the estimator of Pai et al.",
    "ols": "by the unweighted penalised least squares of Pai et al.",
    "wls": "by the weighted penalised least squares of Pai et al.",
}


def _data(material: Material) -> str:
    fit = material.fit
    visits = f" on {counted(len(fit.curves), material.visit)}" * ("visit" in fit.levels)
    dropped = listed([f"{counted(n, 'row')} where {reason}" for reason, n in fit.intake.dropped.items()])
    return (
        f"We analysed {fit.intake.n_used:,} {'simulated ' * fit.schema.simulated}observations of "
        f"{material.value} from {counted(len(fit.curves.subjects), 'subject')}{visits}"
        f"{f', after leaving out {dropped}' if dropped else ''}."
    )


def _scale(material: Material) -> str:
    schema, text = material.fit.schema, ""
    if schema.period:
        text += (
            f" The mean, the subjects' curves and their effects were periodic, with period {schema.period:g}."
        )
    if material.is_log:
        exposure = schema.columns.exposure
        text += f" Curves were on the log scale{f', with log({exposure}) as an offset' * bool(exposure)}."
    return text


def _groups(material: Material) -> str:
    parts = []
    for grouping in (block.grouping for block in material.groupings):
        effects = ["a random curve"] * grouping.has_curve
        effects += [f"a random effect of {term.name}" for term in grouping.terms]
        how = "in which subjects nested" if grouping.is_nesting else "which were crossed with subjects"
        groups = f"{len(grouping.labels):,} {group_word(grouping.name, material.labels)}"
        parts.append(f"Each of the {groups}, {how}, had {listed(effects)}.")
    return " ".join([*parts, unknown_groups(material)]).strip()


def _curves(material: Material) -> str:
    fit, position, visit = material.fit, material.position, material.visit
    time = material.name(fit.schema.columns.time or "")
    mean = {
        "surface": f"a mean that is smooth in {position} and {time}",
        "linear": f"a mean that is smooth in {position} and linear in {time}",
        "curve": "a smooth mean",
        "zero": "a mean fixed at zero",
    }[fit.problem.mean.form]
    parts = [mean, "a curve for each subject" + f" that changes linearly with {time}" * bool(time)]
    parts += [f"a deviation for each {visit}"] * ("visit" in fit.levels)
    return (
        f"We used sparse {fit.kind} functional principal component analysis (Pai et al.), which writes each "
        f"curve along {position} as the sum of {listed(parts)}, "
        f"each in {fit.settings.n_basis} cubic B-splines.{_scale(material)}"
    )


def kept(fit: Decomposition) -> str:
    ranks = zip(fit.levels, fit.n_components, strict=False)
    return listed([counted(rank, f"{level} component") for level, rank in ranks])


def _components(material: Material) -> str:
    fit, settings, model = material.fit, material.fit.settings, material.model
    if settings.n_components is not None:
        why = "which we specified"
    elif settings.pve is None and settings.method == "likelihood":
        why = "chosen by their gain in likelihood"
    else:
        why = f"the fewest that hold {100 * (settings.pve or DEFAULT_PVE):.4g}% of their level's variance"
    lacking = f" (on {material.decomposed}, with the covariates or without)" * bool(material.decomposed)
    return (
        f"The covariances were {'first ' * bool(model)}estimated {_ESTIMATORS[settings.method]}"
        f"{lacking}"
        f"{', which did not converge' * (not fit.converged)}; we kept {kept(fit)}, {why}."
    )


def _serial(material: Material) -> str:
    fit, model, visit = material.fit, material.model, material.visit
    if "visit" not in fit.levels:
        return ""
    if not is_serial(material):
        return f"The deviations of a subject's {visit}s were taken as independent."
    slow = len(model.structure.serial if model else fit.estimate.serial) > 2
    clock = material.name(fit.schema.columns.time or fit.schema.columns.visit or "")
    return (
        f"The deviations of a subject's {visit}s were correlated by an Ornstein–Uhlenbeck process in {clock} "
        f"with an independent share{', and a second, slower process on their level' * slow}."
    )


def _likelihood(material: Material, structure: Structure) -> str:
    text = "We then fitted a Bayesian model anchored on these components, with "
    text += material.family_words.likelihood
    if structure.noise == "subject":
        text += " and a partially pooled noise sd for each subject"
    elif structure.family.fixed_noise is None:
        text += " and a noise sd that subjects share"
    if structure.eigenfunctions == "fixed":
        text += ". It took the eigenfunctions as known"
    else:
        text += ". It carried the uncertainty of the mean and the eigenfunctions"
    if any(own.names for own in structure.remainders.values()):
        text += ", and allowed for variation in simple shapes that the components left out"
    return f"{text}."


def _functions(material: Material, structure: Structure) -> list[str]:
    """What the formula's own functions mean."""
    regressors, visit = structure.regressors, material.visit
    factors = [own for coding in regressors.codings.values() for own in coding.formula.factors.values()]
    units = {unit_of(call) for factor in factors for call in factor.withins}
    found = ["within(x) is x less the subject's own mean"] * ("subject" in units)
    found += [f"within(x, 'visit') is x less the {visit}'s own mean"] * ("visit" in units)
    for name, lag in regressors.variables.lags.items():
        before = "row" if lag.level == "row" else visit
        found.append(f"{name} is {lag.source} at the {before} before (missing at the first, and after a gap)")
    return found


def _terms(material: Material, structure: Structure) -> str:
    regressors, position = structure.regressors, material.position
    columns, formulas = regressors.columns, regressors.formulas

    def named(*groups: str, sloped: bool = False) -> str:
        own = [column.term for group in groups for column in columns[group] if column.slope or not sloped]
        return listed(list(dict.fromkeys(own)))

    shape = (
        "curves in the span of the kept eigenfunctions"
        if structure.confined
        else f"smooth curves along {position}"
    )
    has_trends = formulas.has_trends and columns["subject"] and material.fit.schema.columns.time
    texts = [text for argument, text in formulas.texts.items() if argument != "noise_formula"]
    formula = " + ".join(texts)
    centred = f", where {listed(meanings)}" if (meanings := _functions(material, structure)) else ""
    parts = [
        (
            formula if "~" in formula or not formula else f"{material.fit.schema.columns.value} ~ {formula}",
            "The formula was {}" + centred.replace("{", "{{").replace("}", "}}") + ".",
        ),
        (
            named("subject", "visit"),
            f"The effects of {{}} were {shape.replace('{', '{{').replace('}', '}}')}.",
        ),
        (
            named("subject") * bool(has_trends),
            "Those of {} could change linearly with time, and are reported at its mean.",
        ),
        (
            named("row"),
            "Terms that change from row to row, namely {}, had plain coefficients, net of the curves.",
        ),
        (named("visit", "row", sloped=True), "Subjects had their own slopes for {}."),
        (named("noise"), "The log noise sd depended on {}."),
        (listed(regressors.left_to_mean), "The mean already held {}."),
    ]
    return " ".join(text.format(names) for names, text in parts if names)


def _additions(model: ScoreModel, attrs: dict[Any, Any]) -> list[str]:
    """A saved file names the variables that a user added. Only the live PyMC model shows potentials too."""
    found = json.loads(attrs.get(ADDED, "[]"))
    if "pymc_model" in vars(model):
        from slfpca_bayes.model.graph.building import OBSERVED

        names = list(model.pymc_model.named_vars)
        found += names[names.index(OBSERVED) + 1 :]
    return list(dict.fromkeys(found))


def mixing(verdicts: list[dict[Any, Any]]) -> str:
    checks = {check["name"]: check_value(check) for check in verdicts}
    said = [f"R-hat was at most {checks.get('R-hat')}"] * (checks.get("R-hat", "not known") != "not known")
    said.append(f"the effective sample size was at least {checks['Effective sample size']}")
    divergences = next(check["value"] for check in verdicts if check["name"] == "Divergences")
    return f"For the main parameters {listed(said)}, with {counted(divergences, 'divergent transition')}."


def _sampling(material: Material, model: ScoreModel) -> str:
    structure, draws, attrs = model.structure, model.draws, dict(model._sampled()["posterior"].attrs)
    own, added = listed(list(structure.own_priors)), listed(_additions(model, attrs))
    text = (
        "Priors were the package's defaults, which are scaled to the data"
        + f", except those of {own}" * bool(own)
    )
    text += f", and we added {added} to the model" * bool(added)
    how = "exactly" if structure.family.is_exact else "approximately, by expectation propagation"
    library = " ".join(
        str(attrs[key]) for key in ("inference_library", "inference_library_version") if key in attrs
    )
    samplers = {"nutpie": "the No-U-Turn sampler", "slfpca_bayes": "generalised Hamiltonian Monte Carlo"}
    sampler = samplers.get(attrs.get("inference_library", ""), "MCMC")
    return (
        f"{text}. Scores were integrated out {how}, and the rest was drawn by {sampler}"
        f"{f' ({library})' * bool(library)} in {counted(len(draws.chain), 'chain')} of {len(draws.draw):,} "
        f"draws. {mixing(material.checks)} Intervals are central 95% posterior intervals, and "
        "a curve is called clear where its simultaneous 95% band excludes zero."
    )


def _software(material: Material) -> str:
    """These are the versions that write the report, which for a saved file may be later than the fit's."""
    libraries = {"NumPy": "numpy", "SciPy": "scipy"} | ({"PyMC": "pymc"} if material.model else {})
    versions = [f"{name} {metadata.version(package)}" for name, package in libraries.items()]
    return (
        f"Results were computed with slfpca-bayes {__version__} "
        f"(Python {platform.python_version()}, {', '.join(versions)})."
    )


def methods(material: Material) -> str:
    parts = [_data(material), _curves(material), _components(material)]
    if (model := material.model) is None:
        parts += [
            _serial(material),
            "Intervals for the mean are 95% sandwich intervals, clustered by subject.",
        ]
    else:
        structure = model.structure
        parts += [_likelihood(material, structure), _terms(material, structure)]
        parts += [_groups(material), _serial(material)]
        parts.append(_sampling(material, model))
    return " ".join(filter(None, [*parts, _software(material)]))
