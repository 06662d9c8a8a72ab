"""The parameters, the call of the kernel, and the marginal log-likelihood with its gradient."""

import copy
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from slfpca_bayes.arrays import Floats, thread_map
from slfpca_bayes.gaussian import kernel
from slfpca_bayes.gaussian.serial import Processes
from slfpca_bayes.gaussian.visits import Visits

_SHARES = 4  # fixed, so that the order of the sums, and with it the result, is the same on any machine
_WORK_FOR_THREADS = 30_000  # steps × scores². Below this, handing work to a thread costs more than it saves
_WORK_FOR_SINGLES = 10_000  # below this, the kernel is the lesser part of a gradient
_SUMMED = ("d_loadings", "d_serial", "d_noise_effect")  # over all subjects
GRADIENT = (*_SUMMED, "d_noise", "d_effects")


@dataclass(frozen=True)
class Parameters:
    """One set of parameters or, with a leading axis on each, D draws of them."""

    mean: Floats  # (c, d): M
    subject: Floats  # (r·c, p): A₀ above A₁, and so on
    visit: Floats  # (c, q): C
    noise: Floats  # (1,) or (I,): σ²
    serial: Floats = field(default_factory=lambda: np.zeros(0))  # (0,), (2,) or (4,); see `serial`
    noise_effect: Floats = field(default_factory=lambda: np.zeros(0))  # (g,): on log σ
    groups: Floats = field(default_factory=lambda: np.zeros(0))  # (N,): u; see `Membership`

    @property
    def ranks(self) -> tuple[int, int]:
        return self.subject.shape[-1], self.visit.shape[-1]

    def as_draws(self) -> Self:
        if self.noise.ndim == 2:
            return self
        return type(self)(*(array[None] for array in vars(self).values()))

    def repeated(self, count: int) -> Self:
        """One set of parameters as ``count`` equal draws."""
        return type(self)(*(np.broadcast_to(array, (count, *array.shape)) for array in vars(self).values()))

    def flat(self) -> Floats:
        """All the numbers end to end, for each draw."""
        lead = self.noise.shape[:-1]
        return np.concatenate(
            [array.reshape(*lead, -1) for array in vars(self).values() if array.size], axis=-1
        )

    def from_flat(self, flat: Floats) -> Self:
        """One set of parameters, of these shapes."""
        parts = []
        end = 0
        for array in vars(self).values():
            parts.append(flat[end : end + array.size].reshape(array.shape))
            end += array.size
        return type(self)(*parts)

    def averaged(self) -> Self:
        """The mean of the draws."""
        return type(self)(*(array.mean(0) for array in vars(self).values()))

    def select(self, draws: slice | int) -> Self:
        return type(self)(*(array[draws] for array in vars(self).values()))


def noise_by_visit(visits: Visits, parameters: Parameters) -> Floats:
    """σ² at each visit: (J,), or (D, J) for draws."""
    own = parameters.noise[..., visits.subject * (parameters.noise.shape[-1] > 1)]
    return (
        own * np.exp(2 * parameters.noise_effect @ visits.noise_design.T) if visits.noise_design.size else own
    )


def repays_singles(visits: Visits, parameters: Parameters) -> bool:
    """Whether the kernel has work enough, and subjects enough to fill the further lanes."""
    steps = visits.packed.edges[-1]
    is_large = steps * (sum(parameters.ranks) + 1) ** 2 >= _WORK_FOR_SINGLES
    return bool(is_large and visits.packed_singles.edges[-1] < 0.8 * steps)


class Elimination:
    """The kernel, set up for some visits and parameters. Arrays come and go in the layout of `Packed`.

    In ``singles`` it takes about half the time, and keeps at best seven digits.
    """

    def __init__(
        self, visits: Visits, parameters: Parameters, weights: Floats | None = None, singles: bool = False
    ) -> None:
        self.visits = visits
        self.parameters = parameters.as_draws()
        self.packed = packed = visits.packed_singles if singles else visits.packed
        at = self.parameters
        c = visits.size
        r = visits.multipliers.shape[1]
        dtype = packed.sums.dtype
        lanes = packed.sums.shape[-1]
        self.processes = Processes.of(at.visit, at.serial, visits.level)
        n = len(at.noise)
        p = at.ranks[0]
        q = self.processes.loadings.shape[2]
        n_groups = len(packed.edges) - 1
        # The kernel trusts its shapes.
        shapes = (at.mean.shape, at.subject.shape, at.visit.shape[:2], at.noise_effect.shape)
        if shapes != (
            (n, c, visits.design.shape[1]),
            (n, r * c, p),
            (n, c),
            (n, visits.noise_design.shape[1]),
        ):
            raise ValueError("the parameters do not fit the visits")
        blocks = at.subject.reshape(n, r, c, p).mT.reshape(n, r * p, c)
        loadings = np.concatenate([self.processes.loadings.mT, blocks, at.mean.mT], axis=1)
        noise = np.ones((n, n_groups * lanes), dtype)
        seated = np.ones(n_groups * lanes, dtype)
        noise[:, packed.seat] = at.noise
        if weights is not None:
            seated[packed.seat] = weights
        self.inputs = kernel.Inputs(
            *(packed.sums, packed.context, packed.edges),
            np.ascontiguousarray(loadings[..., None], dtype),
            np.array(visits.groups.shapes.reshape(-1, c), dtype, order="C"),
            np.multiply(at.groups.take(packed.effect_place, 1), packed.effect_design, dtype=dtype),
            np.array(self.processes.dynamics[..., None], dtype, order="C"),
            noise.reshape(n, n_groups, lanes),
            np.array(at.noise_effect[:, None, :, None], dtype, order="C"),
            seated.reshape(n_groups, lanes),
            np.empty((0, 0, 0, 0), dtype),
            *(visits.splines, r, p, q),
        )

    def _outputs(self, wanted: tuple[str, ...]) -> kernel.Outputs:
        at = self.inputs
        n, groups, lanes = at.noise.shape
        steps, height = at.sums.shape[1:3]
        p = at.p
        q = at.q
        shapes = {
            "log_likelihood": at.noise.shape,
            "subjects": (n, groups, p, p + 1, lanes),
            "visits": (n, steps, q, q + p + 1, lanes),
            "filtered": (n, steps, q, 2 * q, lanes),
            "moments": (n, steps, height - 2, lanes),
            "left_out": (n, steps, lanes),
            "d_loadings": at.loadings.shape[:3],
            "d_serial": (n, 2, q),
            "d_noise": at.noise.shape,
            "d_noise_effect": at.noise_effect.shape[:3],
            "d_effects": at.effects.shape,
        }
        made = {name: np.empty((0,) * len(shape), at.sums.dtype) for name, shape in shapes.items()}
        for name in ("log_likelihood", *wanted):
            made[name] = (np.empty if name in ("visits", "moments") else np.zeros)(
                shapes[name], at.sums.dtype
            )
        return kernel.Outputs(**made)

    def with_sums(self, sums: Floats) -> Self:
        """With these in place of the visits' own: packed, and for each draw or for all."""
        other = copy.copy(self)
        other.inputs = self.inputs._replace(sums=sums)
        return other

    def run(self, *wanted: str, parallel: bool = False, normals: Floats | None = None) -> kernel.Outputs:
        """The outputs ``wanted``, and the log-likelihood. With ``normals``, the visits' means are a draw."""
        at = self.inputs if normals is None else self.inputs._replace(normals=normals)
        out = self._outputs(wanted)
        groups = np.arange(len(at.edges) - 1)
        if not parallel or at.edges[-1] * (at.p + at.q + 1) ** 2 < _WORK_FOR_THREADS:
            kernel.run(at, out, groups, kernel.room(at))
            return out

        def work(share: int) -> list[Floats]:
            sums = {name: np.zeros_like(getattr(out, name)) for name in _SUMMED}
            kernel.run(at, out._replace(**sums), groups[share::_SHARES].copy(), kernel.room(at))
            return list(sums.values())

        for parts in thread_map(work, range(_SHARES)):
            for name, part in zip(_SUMMED, parts, strict=True):
                getattr(out, name)[...] += part
        return out

    def by_subject(self, array: Floats) -> Floats:
        """(D, groups, ..., lanes) as (D, I, ...)."""
        seat = self.packed.seat
        lanes = array.shape[-1]
        if array.ndim == 3:
            return array.reshape(len(array), -1)[:, seat]
        return array[:, seat // lanes, ..., seat % lanes].swapaxes(0, 1)

    def by_visit(self, array: Floats, wanted: np.ndarray | slice = slice(None)) -> Floats:
        """(D, steps, ..., lanes) as (D, the visits wanted, ...)."""
        return array[:, self.packed.step[wanted], ..., self.packed.lane[wanted]].swapaxes(0, 1)

    def group_gradient(self, out: kernel.Outputs) -> Floats:
        """The gradient by the groups' effects, (D, N), from the outputs `GRADIENT`."""
        found = np.zeros(self.parameters.groups.shape)
        if found.size:
            for own, by_visit in zip(found, out.d_effects * self.packed.effect_design, strict=True):
                own += np.bincount(self.packed.effect_place.ravel(), by_visit.ravel(), len(own))
        return found

    def gradient(self, out: kernel.Outputs) -> Parameters:
        """The gradient by the first draw's parameters, from the outputs `GRADIENT`."""
        at = self.parameters
        r, p, q = self.inputs[-3:]
        by = out.d_loadings[0].T
        c = len(by)
        by_noise = self.by_subject(out.d_noise)[0]
        visit, serial = self.processes.pull_back(
            at.visit[0], at.serial[0], self.visits.level, by[:, :q], out.d_serial[0]
        )
        subject = by[:, q : q + r * p].reshape(c, r, p).swapaxes(0, 1).reshape(r * c, p)
        noise = (by_noise if at.noise.shape[1] > 1 else by_noise.sum()) / at.noise[0]
        mean = by[:, q + r * p :]
        return Parameters(
            mean, subject, visit, noise, serial, out.d_noise_effect[0, 0], self.group_gradient(out)[0]
        )


def log_likelihood(visits: Visits, parameters: Parameters) -> Floats:
    """Each subject's marginal log-likelihood: (I,), or (D, I) for draws."""
    elimination = Elimination(visits, parameters)
    terms = elimination.by_subject(elimination.run().log_likelihood)
    return terms if parameters.noise.ndim == 2 else terms[0]


def value_and_gradient(
    visits: Visits, parameters: Parameters, weights: Floats | None = None, *, parallel: bool = False
) -> tuple[Floats, Parameters]:
    """Each subject's log-likelihood, and the gradient of their sum, weighted if ``weights`` is given."""
    elimination = Elimination(visits, parameters, weights)
    out = elimination.run(*GRADIENT, parallel=parallel)
    return elimination.by_subject(out.log_likelihood)[0], elimination.gradient(out)
