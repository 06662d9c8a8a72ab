"""The compiled kernel: eliminate each visit's scores in time order, then the subject's; and go back.

With z = (ζ, ξ, 1), a visit's curve has the coefficients Λz, for Λ = [C, Σ_r m_r A_r, Mx + Su], where u
is the effects of its sites, words or the like, and S their shapes. Its rows give the quadratic form
‖y − BΛz‖²/σ² = zᵀGz. Eliminating ζ leaves a message about t = (ξ, 1). The messages add up, and eliminating ξ
from their sum leaves Cov(ξ), E(ξ) and rᵀV⁻¹r. The pivots multiply to det V / σ²ⁿ.
The way back gives each visit's moments and, by Fisher's identity, the gradient.

A group of subjects runs in lanes, one visit of each a step. Those with fewer visits end on empty ones.
Or the lanes hold several draws for one subject; see `few_subjects`.
"""

import math
from typing import NamedTuple

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import compiled, helper, inlined
from slfpca_bayes.gaussian import filtering
from slfpca_bayes.gaussian.algebra import (
    add_multiple,
    add_product,
    clear,
    copy,
    dot,
    eliminate,
    exp,
    log,
    mirror,
    multiply,
    set_sum,
)
from slfpca_bayes.gaussian.lanes import Lanes, Matrix, aligned, full, matrix_at, total, view

_STRIPE = 4  # rows of BᵀB multiplied at once


class Inputs(NamedTuple):
    """Arrays that end in lanes are by step or by group; see `Packed`. All floats have one precision."""

    sums: Floats  # (D or 1, steps, E + c + 2, lanes): BᵀB, Bᵀy, yᵀy and the count
    context: Floats  # (steps, 1 + r + d + g, lanes): the gap before, m, x and the noise's covariates
    edges: Ints  # each group's steps
    loadings: Floats  # (D, q + r·p + d, c, 1 or lanes): [C, A_0, ..., M]ᵀ
    shapes: Floats  # (n, c): Sᵀ
    effects: Floats  # (D, steps, n, lanes): u
    serial: Floats  # (D, 2, q or 0, 1 or lanes): each visit score's share and rate, if they are correlated
    noise: Floats  # (D, groups, lanes): σ²
    noise_effect: Floats  # (D, 1, g, 1 or lanes): on log σ
    weights: Floats  # (groups, lanes): of the subjects, in the gradient
    normals: Floats  # (D or 0, steps, q, lanes): with these, the visits' means become one joint draw
    splines: int
    r: int
    p: int
    q: int


class Outputs(NamedTuple):
    """Whatever has no draws is not wanted. A law is [covariance | mean, as a multiplier of t]."""

    log_likelihood: Floats  # (D, groups, lanes)
    subjects: Floats  # (D, groups, p, p + 1, lanes): ξ's law
    visits: Floats  # (D, steps, q, q + p + 1, lanes): ζ's law given ξ
    filtered: Floats  # (D, steps, q, 2q, lanes): Cov(ζ) and Cov(ζ, u) given ξ and the visits so far
    moments: Floats  # (D, steps, E + c, lanes): the coefficients' second moments, as BᵀB is kept; their mean
    left_out: Floats  # (D, steps, lanes): log p(a visit | the subject's other visits)
    d_loadings: Floats  # the gradient, shaped as the inputs less their last axis; it is added to
    d_serial: Floats
    d_noise: Floats  # by log σ²
    d_noise_effect: Floats
    d_effects: Floats


class _Step(NamedTuple):
    """What the way forward keeps of a visit."""

    weighted: Matrix  # (BᵀBΛ − [0, Bᵀy])ᵀ/σ²
    form: Matrix  # G
    law: Matrix  # ζ's, given the visits so far
    prior: Matrix  # u's, given the earlier ones
    precision: Matrix
    gain: Matrix
    decay: Matrix  # of u since the visit before
    scale: Matrix  # n·log 2πσ²


@inlined
def _step(memory: Matrix, index: int, c: int, q: int, n: int) -> _Step:
    height = c + n + 4 * q + 2
    kept, at = matrix_at(memory[:, index * height * n :], height, n), c + n
    return _Step(
        matrix_at(kept, n, c),
        kept[c:at, :],
        kept[at : at + q, :],
        kept[at + q : at + 2 * q, :],
        kept[at + 2 * q : at + 3 * q, :],
        kept[at + 3 * q : at + 4 * q, :],
        kept[height - 2 : height - 1, :q],
        kept[height - 1 : height, :1],
    )


@inlined
def _take(free: Matrix, rows: int, columns: int) -> tuple[Matrix, Matrix]:
    """A matrix from the start of a row of working memory, and the rest of that row."""
    return matrix_at(free, rows, columns), free[:, rows * columns :]


@inlined
def _flat(matrix: Matrix) -> Matrix:
    """Consecutive rows as one."""
    return matrix_at(matrix, 1, matrix.rows * matrix.columns)


class _Draw(NamedTuple):
    """Its place in `Inputs`, and its parameters in lanes."""

    place: int
    loadings: Matrix
    serial: Matrix
    noise_effect: Matrix


@inlined
def _in_lanes(free: Matrix, given: Floats) -> tuple[Matrix, Matrix]:
    """As `_take`, filled from (rows, columns, 1 or lanes)."""
    out, free = _take(free, given.shape[0], given.shape[1])
    if given.shape[2] == 1:
        copy(out, view(given[:, :, 0]))
    else:
        copy(out, view(given))
    return out, free


class _Loadings(NamedTuple):
    """Λ, whose columns for ζ are set once, and what the others are made from."""

    own: Matrix
    blocks: Matrix  # (r, p·c): each A_rᵀ as a row
    mean: Matrix  # Mᵀ
    shapes: Matrix  # Sᵀ


@helper
def _loadings(at: Inputs, given: Matrix, free: Matrix) -> _Loadings:
    own = matrix_at(free, at.q + at.p + 1, given.columns)
    copy(own[: at.q, :], given)
    blocks = matrix_at(given[at.q :, :], at.r, at.p * own.columns)
    return _Loadings(own.T, blocks, given[at.q + at.r * at.p :, :], view(at.shapes))


@helper
def _at_visit(loadings: _Loadings, context: Matrix, effects: Matrix, q: int) -> Matrix:
    """Λ. ``context`` is one row, m and then x, and so is ``effects``."""
    own, r, last = loadings.own.T, loadings.blocks.rows, loadings.own.columns - 1
    multiply(_flat(own[q:last, :]), context[:, :r], loadings.blocks, False)
    multiply(own[last:, :], context[:, r : r + loadings.mean.rows], loadings.mean, False)
    if effects.columns:
        add_product(own[last:, :], 1.0, effects, loadings.shapes, False)
    return loadings.own


@helper
def _form(step: _Step, loadings: Matrix, sums: Matrix, weight: Lanes, gram: Matrix, splines: int) -> None:
    """G, from one row of ``sums``. BᵀB is a band for the splines, with a full border for row covariates."""
    c, last, weighted, entry = loadings.rows, loadings.columns - 1, step.weighted, 0
    for lag in range(4):
        for a in range(splines - lag):
            gram[a, a + lag] = gram[a + lag, a] = weight * sums[0, entry]
            entry += 1
    for b in range(splines, c):
        for a in range(b + 1):
            gram[a, b] = gram[b, a] = weight * sums[0, entry]
            entry += 1
    for top in range(0, splines, _STRIPE):
        end, low, high = min(top + _STRIPE, splines), max(top - 3, 0), min(top + _STRIPE + 3, splines)
        multiply(weighted[:, top:end], loadings.T[:, low:high], gram[low:high, top:end], False)
    if c > splines:
        add_product(weighted[:, :splines], 1.0, loadings.T[:, splines:], gram[splines:, :], False)
        multiply(weighted[:, splines:], loadings.T, gram[:, splines:], False)
    for a in range(c):
        weighted[last, a] -= weight * sums[0, entry + a]
    multiply(step.form, loadings.T, weighted.T, True)
    explained = dot(loadings.T, last, sums[:, entry:], 0)
    step.form[last, last] += weight * (sums[0, entry + c] - explained)


@helper
def _write_moments(out: Matrix, loadings: Matrix, product: Matrix, splines: int) -> None:
    """One row of `Outputs.moments`, from Λ and Λ·E(zzᵀ)."""
    entry = 0
    for lag in range(4):
        for a in range(splines - lag):
            out[0, entry] = dot(product, a, loadings, a + lag)
            entry += 1
    for b in range(splines, loadings.rows):
        for a in range(b + 1):
            out[0, entry] = dot(product, a, loadings, b)
            entry += 1
    for a in range(loadings.rows):
        out[0, entry + a] = product[a, product.columns - 1]


@helper
def _subject_deviance(law: Matrix, messages: Matrix, spare: Matrix) -> Lanes:
    """Eliminate ξ from a sum of ``messages``, which is spoilt, and leave its ``law`` if that has rows."""
    p = messages.rows - 1
    for a in range(p):
        messages[a, a] += 1.0
    return eliminate(law, messages[:p, :p], messages[:p, p:], messages[p:, p:], -1.0, spare) + messages[p, p]


@inlined
def _alike(row: Matrix) -> int:
    """How many entries at the start equal the first, in every lane."""
    for a in range(row.columns):
        gap = row[0, a] - row[0, 0]
        if total(gap * gap) != 0:
            return a
    return row.columns


@helper
def _forward(at: Inputs, given: _Draw, group: int, kept: Matrix, messages: Matrix, free: Matrix) -> Lanes:
    """Keep each step, sum the messages, and give the visits' part of −2·log-likelihood."""
    draw, _, serial, effect = given
    sums, context = view(at.sums[min(draw, len(at.sums) - 1)]), view(at.context)
    c, q, n, share, first = at.loadings.shape[2], at.q, at.q + at.p + 1, serial[:1, :], at.edges[group]
    gram, free = _take(free, c, c)
    state, free = _take(free, q, n)
    spare, free = _take(free, 2 * q, n)
    loadings = _loadings(at, given.loadings, free)
    n_alike = _alike(serial[1:, :])
    clear(gram)
    clear(messages)
    filtering.stationary(state[: share.columns, :], share)
    log_noise, deviance = log(view(at.noise)[draw, group]), full(0.0, free)
    for j in range(first, at.edges[group + 1]):
        step, row = _step(kept, j - first, c, q, n), context[j : j + 1, 1:]
        log_variance = log_noise + 2.0 * dot(row[:, at.r + loadings.mean.rows :], 0, effect, 0)
        step.scale[0, 0] = sums[j, sums.columns - 1] * (log_variance + math.log(2 * math.pi))
        own = _at_visit(loadings, row, view(at.effects[draw])[j : j + 1, :], q)
        _form(step, own, sums[j : j + 1, :], exp(-log_variance), gram, at.splines)
        if share.columns:
            decay = full(0.0, free)
            for a in range(q):
                if j > first and (a == 0 or a >= n_alike):
                    decay = exp(-serial[1, a] * context[j, 0])
                step.decay[0, a] = decay
            filtering.advance(step.prior, state, step.decay, share)
        deviance += step.scale[0, 0]
        deviance += filtering.absorb(step.law, messages, step.form, step.prior, step.precision, share, spare)
        if share.columns:
            filtering.update(state, step.prior, step.precision, step.law, step.gain, share, spare)
    return deviance


@helper
def _leave_out(
    at: Inputs,
    out: Matrix,
    given: _Draw,
    group: int,
    kept: Matrix,
    messages: Matrix,
    whole: Lanes,
    free: Matrix,
) -> None:
    """Each visit given the others. The process is reversible, so a filter run backwards sums the future."""
    c, q, n, share = at.loadings.shape[2], at.q, at.q + at.p + 1, given.serial[:1, :]
    others, free = _take(free, at.p + 1, at.p + 1)
    law, free = _take(free, q, n)
    future, free = _take(free, q, n)
    both, free = _take(free, q, n)
    precision, free = _take(free, q, n)
    gain, free = _take(free, q, n)
    spare = matrix_at(free, 3 * n, n)
    filtering.stationary(future[: share.columns, :], share)
    for j in range(at.edges[group + 1] - 1, at.edges[group] - 1, -1):
        step = _step(kept, j - at.edges[group], c, q, n)
        if share.columns:
            filtering.combine(both, step.prior, future, share, spare)
        clear(others)
        own = step.scale[0, 0] + filtering.absorb(law, others, step.form, both, precision, share, spare)
        for a in range(at.p + 1):
            for b in range(a, at.p + 1):
                others[a, b] = messages[a, b] - others[a, b]
        out[given.place, j] = -0.5 * (own + whole - _subject_deviance(law[:0, :], others, spare))
        if share.columns:
            filtering.absorb(law, others[:0, :], step.form, future, precision, share, spare)
            filtering.update(both, future, precision, law, gain, share, spare)
            filtering.advance(future, both, step.decay, share)


@helper
def _add_serial_gradient(
    out: Matrix,
    step: _Step,
    adjoint: Matrix,
    own: Matrix,
    second: Matrix,
    share: Matrix,
    gap: Lanes,
    spare: Matrix,
) -> None:
    """By each score's share and rate, from what `filtering.smooth` leaves, and ``second``, E(ttᵀ)."""
    q = adjoint.rows
    slope, pulled, curvature = adjoint[:, q:], spare[:q, q:], spare[:q, :q]
    multiply(pulled, own[:, q:], second, False)
    for a in range(q):
        out[0, a] -= 0.5 * (dot(pulled, a, own[:, q:], a) - own[a, a])
    multiply(pulled, slope, second, False)
    set_sum(curvature, adjoint, -1.0, pulled, slope.T, False)  # −2 times the gradient by P
    for a in range(q):
        out[0, a] -= 0.5 * curvature[a, a] * (1.0 - step.decay[0, a] * step.decay[0, a])
        by_variance = curvature[a, a] * share[0, a] - dot(curvature, a, step.prior, a)
        out[1, a] -= gap * (dot(pulled, a, step.prior[:, q:], a) + by_variance)


@helper
def _add_lanes(out: Floats, parts: Matrix, weights: Lanes) -> None:
    for a in range(out.shape[0]):
        for b in range(out.shape[1]):
            out[a, b] += total(weights * parts[a, b])


@helper
def _backward(
    at: Inputs, out: Outputs, given: _Draw, group: int, kept: Matrix, subject: Matrix, free: Matrix
) -> None:
    """Each visit's law given all the data, and whatever is wanted of it. ``subject`` is ξ's law."""
    draw = given.place
    share = given.serial[:1, :]
    sums, context = view(at.sums[min(draw, len(at.sums) - 1)]), view(at.context)
    (width, c), r, p, q, n = at.loadings.shape[1:3], at.r, at.p, at.q, at.q + at.p + 1
    d, g, first = width - q - r * p, at.noise_effect.shape[2], at.edges[group]
    with_gradient, with_moments = len(out.d_loadings) > 0, len(out.moments) > 0
    d_loadings, free = _take(free, width, c)
    slopes, free = _take(free, r * (p + 1), c)  # Σ m_r·residual
    d_serial, free = _take(free, 2, q)
    d_effect, free = _take(free, 1, g)
    product, free = _take(free, n + 1, c)
    second, free = _take(free, n, n)  # E(zzᵀ)
    smoothed, free = _take(free, q, n)
    adjoint, free = _take(free, q, n)
    spare, free = _take(free, 6 * q, n)
    loadings = _loadings(at, given.loadings, free)
    for part in (d_loadings, slopes, d_serial, d_effect, adjoint):
        clear(part)
    weights = view(at.weights[None])[0, group]
    d_noise, second[n - 1, n - 1] = full(0.0, free), 1.0
    for a in range(p):
        second[q + a, n - 1] = second[n - 1, q + a] = subject[a, p]
        for b in range(p):
            second[q + a, q + b] = subject[a, b] + subject[a, p] * subject[b, p]

    for j in range(at.edges[group + 1] - 1, first - 1, -1):
        step, row = _step(kept, j - first, c, q, n), context[j : j + 1, 1:]
        law, regression = step.law, spare[:q, :0]
        if len(out.filtered):
            copy(view(out.filtered[draw, j])[:, :q], step.law)
            copy(view(out.filtered[draw, j])[:, q : q + share.columns], step.gain)
        if share.columns:
            law = smoothed
            regression, by_e = filtering.smooth(
                law, adjoint, step.prior, step.precision, step.law, step.gain, spare
            )
            if with_gradient:
                _add_serial_gradient(
                    d_serial, step, adjoint, by_e, second[q:, q:], share, context[j, 0], spare[5 * q :, :]
                )
        if len(at.normals):
            filtering.draw(law, view(at.normals[draw])[j : j + 1, :], adjoint, regression)
        if share.columns:
            filtering.fade(adjoint, adjoint, step.decay)
        if len(out.visits):
            copy(view(out.visits[draw, j]), law)
        if not (with_gradient or with_moments):
            continue
        multiply(second[:q, q:], law[:, q:], second[q:, q:], False)
        set_sum(second[:q, :q], law, 1.0, second[:q, q:], law[:, q:].T, True)
        mirror(second[:q, :q])
        copy(second[q:, :q], second[:q, q:].T)
        if with_moments:
            own = _at_visit(loadings, row, view(at.effects[draw])[j : j + 1, :], q)
            multiply(product[:n, :], second, own.T, False)
            _write_moments(view(out.moments[draw])[j : j + 1, :], own, product[:n, :].T, at.splines)
        if with_gradient:
            weighted, residual, mean = step.weighted, product[: p + 1, :], product[p + 1 : p + 2, :]
            add_product(d_loadings[:q, :], -1.0, second[:q, :], weighted, False)
            set_sum(residual, weighted[q:, :], 1.0, law[:, q:].T, weighted[:q, :], False)  # it multiplies t
            multiply(mean, second[n - 1 :, q:], residual, False)
            for k in range(r):
                add_multiple(_flat(slopes[k * (p + 1) : (k + 1) * (p + 1), :]), row[0, k], _flat(residual))
            for k in range(d):
                add_multiple(d_loadings[width - d + k : width - d + k + 1, :], -row[0, r + k], mean)
            for k in range(len(at.shapes)):
                view(out.d_effects[draw])[j, k] = -weights * dot(mean, 0, loadings.shapes, k)
            excess = -sums[j, sums.columns - 1]  # E‖ε‖²/σ² − n
            for a in range(n):
                beyond = dot(step.form[:, a + 1 :], a, second[:, a + 1 :], a)
                excess += step.form[a, a] * second[a, a] + 2.0 * beyond
            d_noise += 0.5 * excess
            for k in range(g):
                d_effect[0, k] += excess * row[0, at.r + d + k]

    if with_gradient:
        for k in range(r):
            own = d_loadings[q + k * p : q + (k + 1) * p, :]
            add_product(own, -1.0, second[q:, q:], slopes[k * (p + 1) :, :], False)
        _add_lanes(out.d_loadings[draw], d_loadings, weights)
        _add_lanes(out.d_serial[draw], d_serial, weights)
        _add_lanes(out.d_noise_effect[draw], d_effect, weights)
        view(out.d_noise)[draw, group] = weights * d_noise


def room(at: Inputs) -> Floats:
    """Working memory for `run`: the steps of the longest group, which is the first, and all the spares."""
    (width, c), n = at.loadings.shape[1:3], at.q + at.p + 1
    kept = (at.edges[1] - at.edges[0]) * (c + n + 4 * at.q + 2) * n
    spares = c * (c + 2 * width + at.r + 1) + (2 * c + 6 * n + 8 * at.q + 2) * n + at.context.shape[1]
    given = width * c + 2 * at.q + at.noise_effect.shape[2]
    return aligned(1, kept + given + spares, dtype=at.sums.dtype.type)


@compiled
def run(at: Inputs, out: Outputs, groups: Ints, memory: Floats) -> None:
    """Work through ``groups`` for each of the D draws."""
    c, p, n = at.loadings.shape[2], at.p, at.q + at.p + 1
    kept, rest = _take(view(memory), 1, (at.edges[1] - at.edges[0]) * (c + n + 4 * at.q + 2) * n)
    messages, rest = _take(rest, p + 1, p + 1)
    subject, rest = _take(rest, p + 1, p + 1)
    going_back = len(out.visits) + len(out.filtered) + len(out.moments) + len(out.d_loadings) > 0
    for draw in range(len(at.loadings)):
        loadings, free = _in_lanes(rest, at.loadings[draw])
        serial, free = _in_lanes(free, at.serial[draw])
        noise_effect, free = _in_lanes(free, at.noise_effect[draw])
        given = _Draw(draw, loadings, serial, noise_effect)
        for group in groups:
            deviance = _forward(at, given, group, kept, messages, free)
            copy(subject, messages)
            whole = _subject_deviance(subject[:p, :], subject, matrix_at(free, 2 * p, p + 1))
            view(out.log_likelihood)[draw, group] = -0.5 * (deviance + whole)
            if len(out.subjects):
                copy(view(out.subjects[draw, group]), subject)
            if len(out.left_out):
                _leave_out(at, view(out.left_out), given, group, kept, messages, whole, free)
            if going_back:
                _backward(at, out, given, group, kept, subject, free)
