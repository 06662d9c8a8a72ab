"""The tape against PyTensor's own evaluation, and what happens to the graphs that it refuses."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.compile.builders import OpFromGraph
from pytensor.conditional.op import ifelse
from pytensor.graph import Op
from scipy import linalg

import slfpca_bayes as sb
from slfpca_bayes.inference.run import density_of
from slfpca_bayes.tape.density import Density
from slfpca_bayes.tape.evaluation import Compiled, as_tape, before_gradient
from slfpca_bayes.tape.tracing import UntraceableError

x, m = pt.tensor(shape=(4,)), pt.tensor(shape=(2, 4))
RNG = np.random.default_rng(0)
SPARSE = RNG.normal(size=(60, 4)) * (RNG.uniform(size=(60, 4)) < 0.15) * [1, 0, 1, 1]
BLOCKS = linalg.block_diag(RNG.normal(size=(12, 2)), RNG.normal(size=(15, 2)))
NATIVE = {
    "arithmetic": pt.switch(x > 0.3, pt.log1p(x**2), -(abs(x) ** 2.5)) / pt.sqrt(x**2 + 1)
    + 1 / x
    - pt.expm1(x),
    "special": pt.softplus(30 * x) + pt.sigmoid(x) * pt.tanh(x) + pt.gammaln(x) + pt.erf(x) * pt.erfc(m),
    "logic": pt.switch(
        ((x >= 0) & (m < 0.5)) | ~pt.isnan(pt.log(m)) & pt.neq(x, m), pt.maximum(x, m), -np.inf
    ),
    "reductions": m.max(0) * m.min() + m.prod(1).sum() + pt.switch(pt.all(m > -0.6, 0) | pt.any(x > 1), x, 0),
    "running": m.cumsum(0) * pt.exp(m.cumsum(1)) + x.cumprod(),
    "softmax": pt.special.softmax(m, axis=1) + pt.logsumexp(x),
    "products": (m.T @ pt.exp(m))[::2].sum(0) + (m.reshape((2, 2, 2)) @ x.reshape((2, 2))).sum(),
    "constant products": pt.concatenate([(SPARSE @ m.T).ravel(), (m @ BLOCKS.T).ravel(), pt.dot(BLOCKS, x)]),
    "moves": pt.concatenate([m[:, 1:3].inc(x[:2]), x[None, ::-1]]).reshape((6, 2))[[0, 5, 5]],
    "updates": x[1].set(3.0) * x[[0, 0, 3]].inc(m[0, 1:]) + pt.diag(x) @ m[[1, 0], [2, 2]].set(x[:2]).T[:, 0],
}


@pytest.fixture(autouse=True)
def without_a_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def assert_follows_pytensor(output):
    outputs = [
        output,
        *pytensor.grad(before_gradient(pt.tanh(output).sum()), [x, m], disconnected_inputs="ignore"),
    ]
    tape = as_tape([x, m], outputs, [np.full(4, 0.5), np.full((2, 4), 0.25)])
    theirs = pytensor.function([x, m], outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    for point in np.random.default_rng(1).normal(size=(5, 12)):
        with np.errstate(all="ignore"):
            expected = np.concatenate(theirs(point[:4], point[4:].reshape(2, 4)), axis=None)
        assert_allclose(tape(point), expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("kind", NATIVE)
def test_the_tape_follows_pytensor_without_a_break(kind):
    assert_follows_pytensor(NATIVE[kind])
    assert as_tape([x, m], [NATIVE[kind]], [np.ones(4), np.ones((2, 4))]).breaks == []


def test_a_branch_that_is_not_taken_stays_out_of_the_gradient():
    total = pt.switch(x > 0, 2 * pt.sqrt(x) - x * pt.log(x), x).sum()
    tape = as_tape([x], [pytensor.grad(before_gradient(total), x)], [np.ones(4)])
    assert_allclose(tape(np.array([-1.0, 0.0, 1.0, 4.0])), [1, 1, 0, -0.5 - np.log(4)], atol=1e-12)


def test_a_sum_or_a_product_may_have_any_number_of_terms():
    terms = [pt.tanh(x + k / 10) for k in range(40)]
    tape = as_tape([x], [pt.add(*terms), pt.mul(*terms)], [np.ones(4)])
    point = np.array([0.3, 1.0, -0.25, 2.0])
    values = np.tanh(point + np.arange(40)[:, None] / 10)
    assert tape.breaks == []
    assert_allclose(tape(point), np.append(values.sum(0), values.prod(0)), rtol=1e-12)


def test_listed_ops_without_an_instruction_run_by_themselves():
    assert_follows_pytensor(pt.sin(x) * m + (x <= 0.5) + pt.argmax(x) + pt.argsort(x) + (m > 0).sum())


class Scaled(Op):
    itypes, otypes = [pt.tensor(shape=(4,)).type] * 2, [pt.dvector]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] * inputs[1]


def test_an_outside_op_must_vouch_for_itself_and_then_sees_changes_made_in_place():
    factor = np.ones(4)
    op, shared = Scaled(), pytensor.shared(factor, borrow=True, shape=(4,))
    with pytest.raises(UntraceableError, match="Scaled"):
        as_tape([x], [op(x, shared)], [np.ones(4)])
    op.tape_safe = True
    tape = as_tape([x], [op(x, shared)], [np.ones(4)])
    factor[:] = [1, 2, 3, 4]
    assert_array_equal(tape(np.full(4, 2.0)), [2, 4, 6, 8])


def assert_is_pymcs_density(density, model, spread):
    theirs = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)
    start = model.initial_point()
    rng = np.random.default_rng(0)
    points = [
        {v.name: start[v.name] + spread * rng.normal(size=start[v.name].shape) for v in model.value_vars}
        for _ in range(12)
    ]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(density, [np.concatenate([*point.values()], axis=None) for point in points]))
    for point, (value, gradient) in zip(points, found, strict=True):
        expected = theirs(point)
        assert value == pytest.approx(expected[0], rel=1e-10)
        assert_allclose(gradient, expected[1], rtol=1e-8, atol=1e-8)


@pytest.mark.slow
def test_the_tape_gives_pymcs_density_and_gradient_for_an_extended_model(typing):
    model = sb.ScoreModel(
        typing[1].fit, visit_formula="weekend", priors={"noise_sd": sb.Prior("HalfStudentT", nu=4, sigma=1)}
    ).pymc_model
    with model:
        weights = pm.Dirichlet("weights", np.ones(3))
        pm.Poisson(
            "count", pt.exp(pt.tanh(model["visit_effect"]).sum() + weights[[0, 0, 2]]), observed=[1, 0, 3]
        )
    density = Density(model, {})
    assert not isinstance(density.function, Compiled)
    assert_is_pymcs_density(density, model, 0.05)


def test_the_usual_model_breaks_the_tape_only_for_its_likelihood(typing):
    model = sb.ScoreModel(typing[1].fit, visit_formula="weekend")
    assert len(density_of(model.structure, model.pymc_model).function.breaks) == 1


def test_the_usual_priors_do_not_break_the_tape():
    with pm.Model() as model:
        scale = pm.HalfNormal("a", 1) + pm.LogNormal("b", 0, 1) + pm.Gamma("c", 2, 3) + pm.Exponential("d", 1)
        pm.StudentT("e", nu=4, mu=pm.Beta("f", 2, 3) + pm.Uniform("g", -1, 2), sigma=scale, shape=3)
    density = Density(model, {})
    assert density.function.breaks == []
    assert_is_pymcs_density(density, model, 1)


def test_a_parameter_out_of_its_range_has_no_density():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("sd", 1, 1), observed=[0.5])
    assert Density(model, {})(np.array([-1.0]))[0] == -np.inf


def _process(v):
    covariance = pm.gp.cov.ExpQuad(1, ls=pt.exp(v[0]))
    pm.gp.Marginal(cov_func=covariance).marginal_likelihood("y", np.arange(3.0)[:, None], [0, 1, 0.5], 0.5)


REFUSED = {
    "mask": lambda v: pm.Potential("p", -v[v > 0].sum()),
    "ifelse": lambda v: pm.Potential("p", ifelse(v[0] > 0, -(v[1] ** 2), v[2])),
    "scan": lambda v: pm.Potential("p", pytensor.scan(lambda a, b: a * b, v, v[0], return_updates=False)[-1]),
    "inner graph": lambda v: pm.Potential("p", OpFromGraph([x], [pt.sin(x).sum()])(v)),
    "process": _process,
}


@pytest.mark.parametrize("kind", REFUSED)
def test_any_other_graph_is_compiled_and_right_on_several_threads(kind, caplog):
    with pm.Model() as model:
        REFUSED[kind](pm.Normal("v", 0.1, 1, shape=4))
    density = Density(model, {})
    assert isinstance(density.function, Compiled) and "PyTensor is compiling it" in caplog.text
    assert_is_pymcs_density(density, model, 1)


def test_a_deterministic_of_changing_shape_is_refused():
    with pm.Model() as model:
        v = pm.Normal("v", 1, 1, shape=2)
        pm.Deterministic("positive", v[v > 0])
    with (
        pytest.raises(sb.DataError, match="changes its shape"),
    ):
        Density(model, {}).variables(np.array([[1.0, -1.0]]))


@pytest.mark.parametrize("draw", [lambda v: v + 2 * pm.Normal.dist(), lambda v: pm.Normal.dist(v, 2)])
def test_a_random_deterministic_is_drawn_afresh_for_each_draw(draw):
    with pm.Model() as model:
        pm.Deterministic("new", draw(pm.Normal("v")))
    density, points = Density(model, {}), np.linspace(-3, 3, 400)[:, None]
    first, second = (density.variables(points)["new"] - points[:, 0] for _ in range(2))
    assert not isinstance(density.function, Compiled)
    assert abs(first.std() - 2) < 0.35 and abs(first.mean()) < 0.5 and not np.allclose(first, second)


def test_a_random_log_density_is_refused():
    with pm.Model() as model:
        pm.Potential("p", -((pm.Normal("v") - pm.Normal.dist()) ** 2))
    with pytest.raises(sb.DataError, match="holds a random draw"):
        Density(model, {})
