"""What was found about each term of the formula, in sentences."""

import numpy as np

from slfpca_bayes.plots.canvas import shown_positions
from slfpca_bayes.plots.groups import typical_values
from slfpca_bayes.plots.interactions import Interaction
from slfpca_bayes.plots.names import Reading
from slfpca_bayes.posterior.intervals import band
from slfpca_bayes.prediction.course import Course
from slfpca_bayes.report.advice import with_flags
from slfpca_bayes.report.comparisons import answer_text, averaged_over, comparison
from slfpca_bayes.report.material import Material, collected
from slfpca_bayes.report.sections.term import Term, forest, terms_of
from slfpca_bayes.report.sketch import Finding
from slfpca_bayes.report.terms import Phrasebook, Step, compared, effect_of
from slfpca_bayes.report.words import chance, estimated, is_clear, listed, paragraphs, sentence, size

_NEAR = 0.05  # of an interval: two ratios this close need not both be told
_SMALL_TAIL = 0.05
_MOST_NAMED = 4  # terms in one title


def _conditions(term: Term, reading: Reading) -> list[str]:
    """Where the other covariates stand."""
    book = Phrasebook(term.material)
    found = [book.of_value(reading, own, own.this) for own in reading.changes if own.kind == "among"]
    if term.partners:
        return [*found, f"averaged over {listed([own.name for own in term.partners])}"]
    baselines = book.conditions(reading)
    return found + [f"where {listed(baselines)}"] * bool(baselines)


def _steps(term: Term, reading: Reading) -> list[Step]:
    """What changes within subjects comes first, so that its effect is compared between them."""
    book = Phrasebook(term.material)
    changes = [own for own in reading.changes if own.kind != "among"]
    changes.sort(key=lambda own: (book.level(reading, own.factor) == "subject", own.kind == "pair"))
    return [book.step(reading, own) for own in changes]


def _column(term: Term, reading: Reading) -> str:
    material, name = term.material, reading.name
    bounds, answer = term.bounds[name], term.answers.get(name)
    if answer is not None and term.is_ratio:
        if abs(answer.average[0] - bounds[0]) < _NEAR * (bounds[2] - bounds[1]):
            return answer_text(material, answer)
        table = "" if term.partners else ", which the table gives,"
        return (
            f"{answer_text(material, answer)}\nThe ratio for a typical subject and position{table} was "
            f"{size(bounds, True)}. Low values weigh as much in that as high ones."
        )
    *earlier, step = _steps(term, reading)
    subject = term.affected
    for own in earlier:
        subject = effect_of(subject, own, term.is_ratio)
    subject = ", ".join([*_conditions(term, reading), subject])
    # A product's simple slopes follow, so its curve is spoken of only if nothing else is clear.
    if name in term.curves and (term.lone or (term.is_clear and not is_clear(bounds))):
        grid = shown_positions(material.fit)
        text = comparison(material, subject, step, bounds, grid, term.curves[name], term.is_ratio)
    else:
        text = sentence(compared(subject, bounds, step, term.is_ratio))
    if answer is None:
        return text
    where = averaged_over(material, answer)
    return f"{text} In {material.quantity()} itself, {where}, the difference was {size(answer.average)}."


def _simple_slopes(term: Term, found: Interaction) -> str:
    book, name = Phrasebook(term.material), found.moderator.factor.name
    places = [book.of_value(found.reading, found.moderator, value) for value in found.values]
    sizes = [size(own, term.is_ratio) for own in band(found.effects, 0.95).T]
    parts = [f"{own} {place}" for own, place in zip(sizes, places, strict=True)]
    if places[0].endswith((" the rest", f" other {term.material.visit}s")):
        parts.reverse()
    parts[1:] = [part.replace(f" {name} was ", " it was ") for part in parts[1:]]
    subject = effect_of(term.affected, book.step(found.reading, found.focal), term.is_ratio)
    if others := [own.name for own in term.multipliers(found.focal.factor) if own != found.moderator.factor]:
        subject = f"averaged over {listed(others)}, {subject}"
    return sentence(f"{subject} was {listed(parts)}")


def _trends(term: Term) -> str:
    if (column := term.trend_groups) is None:
        return ""
    material, parts = term.material, []
    for value in typical_values(material.sampled, column):
        with collected():  # the figure's caption has them
            slopes = Course.of(material.sampled.draws, {column: value}, "latent").slope
        parts.append(
            f"{size(band(slopes, 0.95), term.is_ratio)} {Phrasebook(material).of_column(column, value)}"
        )
    by = "a factor of " * term.is_ratio
    return f"As straight lines, {term.affected} changed each {material.time_unit} by {by}{listed(parts)}."


def _own_slopes(term: Term) -> str:
    bounds = term.material.slope_sd(term.first)
    if len(term.readings) > 1 or term.lone is None or np.isnan(bounds).any():
        return ""
    return f"Subjects' own effects had an sd of {estimated(*bounds)}{' on the log scale' * term.is_ratio}."


def _lag(term: Term) -> str:
    if (lag := term.lag) is None:
        return ""
    material = term.material
    before = "row" if lag.level == "row" else material.visit
    return f"The previous {material.name(lag.source)} is that of the {before} before."


def _net_of_the_curve(material: Material, terms: list[Term]) -> str:
    if not (of_rows := [term for term in terms if term.level == "row" and term.lone]):
        return ""
    whose = material.visit if "visit" in material.fit.levels else "subject"
    much = "much " * any(term.lag for term in of_rows)
    return (
        f"A row's effect is net of the {whose}'s own curve, so it compares moments within a {whose}. A mixed "
        f"model without that curve also counts that a good {whose} is good throughout, and can find a "
        f"{much}larger effect."
    )


def _clear(term: Term) -> Finding:
    text = paragraphs(
        [*(_column(term, own) for own in term.readings), _lag(term), _own_slopes(term)],
        [_simple_slopes(term, own) for own in term.interactions],
        [_trends(term)],
        [_net_of_the_curve(term.material, [term])],
    )
    return Finding(term.title, text, term.sketches())


def _held(term: Term) -> Finding:
    note = next(filter(None, (term.material.effect(own)["note"] for own in term.readings)))
    text = (
        f"This column {note}. What is left of it depends on the priors and on how smooth the mean is, so it "
        "is not reported as a finding."
    )
    if term.level != "row":
        text += with_flags(
            " To estimate it beside a straight trend, fit with mean='curve' and add "
            f"{term.material.fit.schema.columns.time!r} to the formula. Without that term it would take the "
            "whole trend."
        )
    return Finding(term.title, text)


def _whole(term: Term) -> Finding:
    material = term.material
    if term.is_bent:
        text = "Its several terms mean little one by one, so ask for a contrast to see its effect."
        return Finding(term.title, text, term.sketches())
    text = f"It has {len(term.readings)} columns, which the table of effects gives."
    if term.has_pieces:
        text = "Its columns mean little one by one, so ask for a contrast to see its size."
    if (tail := term.tail) is not None:
        verdict = "clearly" if tail < _SMALL_TAIL else "not clearly"
        text = (
            f"Taken as a whole, this term was {verdict} associated with {term.affected} (tail probability "
            f"{chance(tail, len(material.sampled.draws))}). {text}"
        )
    return Finding(term.title, text, term.sketches())


def _unclear_size(term: Term, reading: Reading) -> str:
    what = ("a ratio of " if term.is_ratio else "") + size(term.bounds[reading.name], term.is_ratio)
    return ", ".join([f"{what} {_steps(term, reading)[0]}", *_conditions(term, reading)])


def _as_a_whole(term: Term) -> str:
    """Its test can find a shape that is clear at no one place. A product's factor is tested at zero."""
    if term.partners or term.tail is None or term.tail >= _SMALL_TAIL:
        return ""
    tail = chance(term.tail, len(term.material.sampled.draws))
    return f"Yet the test of {term.name} as a whole points to some link (tail probability {tail})."


def _unclear(material: Material, terms: list[Term]) -> Finding:
    """Lone factors with nothing clear, on average or at any one place."""
    names = [term.name for term in terms]
    sizes = [_unclear_size(term, own) for term in terms for own in term.readings]
    allowed = "Such effects may be absent, or as large as their intervals allow"
    if len(sizes) == 1:
        allowed = "The effect may be absent, or as large as its interval allows"
    text = paragraphs(
        [
            f"No clear link was found between {terms[0].affected} and {listed(names, 'or')}.",
            f"{allowed}: {'; '.join(sizes)}.",
            *map(_as_a_whole, terms),
            *map(_lag, terms),
        ],
        [_net_of_the_curve(material, terms)],
    )
    as_written = [own for term in terms if not term.partners for own in term.readings]
    sketches = [forest(material, as_written)] if as_written else terms[0].sketches()
    title = listed(names) if len(terms) <= _MOST_NAMED else "Other terms"
    return Finding(title + ", in the noise" * (terms[0].level == "noise"), text, sketches)


def effects(material: Material) -> list[Finding]:
    """Clear products first, since they qualify their factors; then what else is clear; then what is not."""
    found, unclear, held = [], [], []
    for term in sorted(terms_of(material), key=lambda own: not (own.interactions and own.is_clear)):
        if term.is_held:
            held.append(_held(term))
        elif term.is_judged_whole:
            found.append(_whole(term))
        elif term.is_told_by_its_product:
            continue
        elif term.lone and not term.is_clear:
            unclear.append(term)
        else:
            found.append(_clear(term))
    for in_noise in (False, True):
        if terms := [term for term in unclear if (term.level == "noise") == in_noise]:
            found.append(_unclear(material, terms))
    return list({(own.title, own.text): own for own in found + held}.values())
