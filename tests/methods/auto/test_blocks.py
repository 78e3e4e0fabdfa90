"""A block triangular model is solved in order when it fails as a whole."""

import numpy as np
from hypothesis import given, settings, strategies as st
from scipy import sparse

from mcpsolvers import Problem, Status, solve
from mcpsolvers._methods.auto.blocks import find_blocks
from mcpsolvers._model.evaluator import UserSystem

YEARS, SECTORS = 12, 30


def growth(broken_year=None):
    """All sectors have one output, 2.1 less 1% of last year's. At the start its row has a false minimum."""
    follow = sparse.lil_array(np.eye(SECTORS))
    follow[:, 0] = -1.0
    follow[0, 0] = 0.0
    linear = sparse.csr_array(sparse.block_diag([follow] * YEARS))
    first, last = np.arange(YEARS) * SECTORS, np.arange(1, YEARS) * SECTORS - 1
    constant = np.where(np.arange(YEARS) == broken_year, 1.21, -1.21)

    def excess(x):
        return x.reshape(YEARS, SECTORS).mean(axis=1) + 0.01 * np.r_[0, x[last]] - 1

    def fun(x):
        f = linear @ x
        f[first] = excess(x) ** 2 + constant
        return f

    def jac(x):
        slope = 2 * excess(x)
        rows, columns = np.r_[first.repeat(SECTORS), first[1:]], np.r_[np.arange(len(x)), last]
        values = np.r_[slope.repeat(SECTORS) / SECTORS, 0.01 * slope[1:]]
        return linear + sparse.csr_array((values, (rows, columns)), shape=linear.shape)

    names = [f"output[{year},{sector}]" for year in range(YEARS) for sector in range(SECTORS)]
    return Problem(fun, np.zeros(YEARS * SECTORS), (0, None), jac=jac, names=names)


def test_the_years_of_a_recursive_model_are_solved_in_turn():
    result = solve(growth())
    np.testing.assert_allclose(
        result.x, np.cumsum(2.1 * (-0.01) ** np.arange(YEARS)).repeat(SECTORS), rtol=1e-6
    )
    assert result.stages[-1].name == "blocks"
    notes = [record.note for record in result.history if record.stage == "blocks"]
    assert list(dict.fromkeys(notes)) == [f"block {year + 1}/{YEARS}" for year in range(YEARS)]


def test_a_failure_names_its_block():
    problem = growth(broken_year=2)
    problem.equations = np.arange(YEARS * SECTORS) == 2 * SECTORS
    result = solve(problem, options={"exhaustive": True, "maxiter": 300})
    assert not result.success
    assert f"block 3, of {SECTORS} variables such as output[2," in result.message


def test_limits_and_callbacks_reach_into_a_block():
    first = [record.stage for record in solve(growth()).history].index("blocks")
    result = solve(growth(), options={"maxiter": first + 3})
    assert (result.status, result.nit) == (Status.ITERATION_LIMIT, first + 3)

    def stop(intermediate_result):
        if intermediate_result.nit == first + 3:
            raise StopIteration

    assert solve(growth(), callback=stop).status == Status.CALLBACK


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_no_block_depends_on_a_later_one_in_any_order_of_the_variables(seed):
    random = np.random.default_rng(seed)
    years = np.sort(random.integers(0, random.integers(3, 200), 400))
    depends = (years[:, None] >= years) & (random.random((400, 400)) < 0.1)
    order = random.permutation(400)
    M = depends[np.ix_(order, order)] + np.eye(400)
    # The products vanish at the start, and with them the whole Jacobian.
    user = UserSystem(Problem(lambda x: M @ x**2 - 1, np.zeros(400), (0, None), jac=lambda x: 2 * M * x))
    blocks = find_blocks(user, user.x0)
    assert 1 < len(blocks) <= 40 and sorted(np.concatenate(blocks)) == list(range(400))
    for number, block in enumerate(blocks[:-1]):
        assert not M[np.ix_(block, np.concatenate(blocks[number + 1 :]))].any()
