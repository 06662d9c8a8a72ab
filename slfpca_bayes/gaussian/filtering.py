"""One step of the Kalman filter and smoother on a subject's visit scores. Compiled, on lanes.

Each visit score is ζ = u + e. The part u is an Ornstein–Uhlenbeck process of variance ``share``, and e is
independent, with the rest of the unit variance. All is given the subject's scores ξ, so a mean is a matrix
that multiplies t = (ξ, 1), and a normal law is one matrix [covariance | mean] of q rows.
"""

from slfpca_bayes.compiling import helper
from slfpca_bayes.gaussian.algebra import (
    add_product,
    clear,
    copy,
    dot,
    eliminate,
    invert,
    mirror,
    multiply,
    set_sum,
    whiten,
)
from slfpca_bayes.gaussian.lanes import Lanes, Matrix, full


@helper
def stationary(prior: Matrix, share: Matrix) -> None:
    """u's law before any data."""
    clear(prior)
    for a in range(prior.rows):
        prior[a, a] = share[0, a]


@helper
def absorb(
    law: Matrix, message: Matrix, form: Matrix, prior: Matrix, precision: Matrix, share: Matrix, spare: Matrix
) -> Lanes:
    """Weigh a visit's quadratic ``form``, in (ζ, t), against u's ``prior`` [P | K], and eliminate ζ.

    ``law`` is left with ζ's, [W | Z], and ``precision`` with Q⁻¹[I | −K], for Q = P + Cov(e). What the visit
    says of t is added to ``message``. The result is the visit's part of log det V. Where visits are
    independent, ``share`` has no columns and Q is I.
    """
    q, log_det = law.rows, full(0.0, law)
    for a in range(message.rows):
        for b in range(a, message.rows):
            message[a, b] += form[q + a, q + b]
    if share.columns:
        copy(precision[:, :q], prior)
        for a in range(q):
            precision[a, a] += 1.0 - share[0, a]
        log_det = eliminate(precision, precision[:, :q], prior[:, q:], message, 1.0, spare)
        for a in range(q):
            for b in range(a, law.columns):
                law[a, b] = form[a, b] + precision[a, b]
    else:
        copy(law[:, :q], form)
        for a in range(q):
            law[a, a] += 1.0
    return log_det + eliminate(
        law, law[:, :q], (law if share.columns else form)[:q, q:], message, -1.0, spare
    )


@helper
def update(
    out: Matrix, prior: Matrix, precision: Matrix, law: Matrix, gain: Matrix, share: Matrix, spare: Matrix
) -> None:
    """u's law once ζ's is ``law``. ``gain`` is left with [Cov(ζ, u) | Z − K]."""
    q = prior.rows
    regression = spare[:q, :q]  # of u on ζ, transposed
    multiply(regression, precision[:, :q], prior[:, :q], False)
    multiply(gain[:, :q], law[:, :q], regression, False)
    for a in range(q):
        for b in range(q):
            out[a, b] = regression[b, a] * (1.0 - share[0, b])
        for b in range(q, out.columns):
            gain[a, b] = law[a, b] - prior[a, b]
    add_product(out[:, :q], 1.0, regression.T, gain, True)
    set_sum(out[:, q:], prior[:, q:], 1.0, regression.T, gain[:, q:], False)
    mirror(out[:, :q])


@helper
def fade(out: Matrix, matrix: Matrix, decay: Matrix) -> None:
    """[φAφ | φB], from [A | B]."""
    for a in range(matrix.rows):
        own = decay[0, a]
        for b in range(matrix.rows):
            out[a, b] = own * decay[0, b] * matrix[a, b]
        for b in range(matrix.rows, matrix.columns):
            out[a, b] = own * matrix[a, b]


@helper
def advance(out: Matrix, law: Matrix, decay: Matrix, share: Matrix) -> None:
    """u's ``law`` a gap later, or earlier, over which its correlation is ``decay``."""
    fade(out, law, decay)
    for a in range(law.rows):
        out[a, a] += share[0, a] * (1.0 - decay[0, a] * decay[0, a])


@helper
def combine(out: Matrix, past: Matrix, future: Matrix, share: Matrix, spare: Matrix) -> None:
    """u's law given the visits on both sides, from its laws given those on each."""
    q = out.rows
    other = spare[2 * q : 3 * q, :]
    copy(out, past)
    copy(other, future)
    invert(out, spare)
    invert(other, spare)
    for a in range(q):
        for b in range(a, out.columns):
            out[a, b] += other[a, b]
        out[a, a] -= 1.0 / share[0, a]
    invert(out, spare)


@helper
def smooth(
    out: Matrix, adjoint: Matrix, prior: Matrix, precision: Matrix, law: Matrix, gain: Matrix, spare: Matrix
) -> tuple[Matrix, Matrix]:
    """ζ's law given all visits, from its ``law`` given those so far (de Jong's smoother).

    ``adjoint`` [N | R] is the curvature and slope, by u's mean, of the later visits' log-likelihood; this
    visit is added to it. The results, views of ``spare``, are Cov(ζ, u)·P⁻¹, and the same curvature and
    slope by the mean of e, of whose N only the diagonal is set.
    """
    q = out.rows
    inverse, link = precision[:, :q], gain[:, :q]
    pulled, carried, own = spare[:q, :], spare[q : 2 * q, :], spare[2 * q : 3 * q, :]
    passed, regression = spare[3 * q : 4 * q, :q], spare[4 * q : 5 * q, :q]
    multiply(pulled, link, adjoint, False)
    set_sum(out[:, :q], law, -1.0, pulled[:, :q], link.T, False)

    multiply(own, inverse, gain, False)
    # I − F·P, for F = Q⁻¹ − Q⁻¹WQ⁻¹, is what the filter passes on of u's mean.
    set_sum(passed, own, -1.0, inverse, prior[:, :q], False)
    for a in range(q):
        passed[a, a] += 1.0
    multiply(carried, passed, adjoint, False)
    multiply(regression, law[:, :q], inverse, False)
    for a in range(q):
        twice = 2.0 * carried[a, a] - adjoint[a, a]
        own[a, a] = -twice
        for b in range(q, out.columns):
            out[a, b] = law[a, b] + pulled[a, b]
            slope = own[a, b] + carried[a, b]
            own[a, b], adjoint[a, b] = slope - adjoint[a, b], slope
    set_sum(adjoint[:, :q], inverse, -1.0, inverse, regression, True)
    add_product(adjoint[:, :q], 1.0, carried[:, :q], passed.T, True)
    mirror(adjoint[:, :q])
    for a in range(q):
        own[a, a] += adjoint[a, a]
    add_product(regression, -1.0, pulled[:, :q], passed.T, False)
    return regression, own


@helper
def draw(law: Matrix, normals: Matrix, adjoint: Matrix, regression: Matrix) -> None:
    """Move the mean of ``law`` by a draw, and let earlier visits know of it (de Jong and Shephard).

    Where visits are independent, ``adjoint`` and ``regression`` have no columns.
    """
    q, last = law.rows, law.columns - 1
    whiten(law[:, :q], regression)
    for a in range(q):
        for k in range(a + 1):
            law[a, last] += law[k, a] * normals[0, k]
    for a in range(regression.columns):
        adjoint[a, last] += dot(regression.T, a, normals, 0)
    if regression.columns:
        add_product(adjoint[:, :q], 1.0, regression.T, regression, False)
