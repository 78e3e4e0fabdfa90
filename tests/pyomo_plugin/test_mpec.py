import pytest

pyo = pytest.importorskip("pyomo.environ")
from pyomo.mpec import Complementarity, complements  # noqa: E402

from mcpsolvers import Status  # noqa: E402
from mcpsolvers_pyomo import Agent, solve_mpec  # noqa: E402


def state(m):
    variables = [(v.name, v.value, v.fixed, v.bounds) for v in m.component_data_objects(pyo.Var)]
    return variables, [(c.name, c.active) for c in m.component_data_objects((pyo.Constraint, pyo.Objective))]


def stackelberg():
    """The rival with cost 48 leaves at an output of 52, where the leader's profit has its kink."""
    m = pyo.ConcreteModel()
    costs = {"a": 70, "b": 60, "c": 48}
    m.lead = pyo.Var(bounds=(0, None))
    m.q = pyo.Var(costs, bounds=(0, None))
    m.price = pyo.Expression(expr=100 - m.lead - sum(m.q.values()))
    m.rival = Agent(costs)
    for name, cost in costs.items():
        m.rival[name].owns(m.q[name])
        m.rival[name].limit = pyo.Constraint(expr=m.q[name] <= 15)
        m.rival[name].profit = pyo.Objective(expr=(m.price - cost) * m.q[name], sense=pyo.maximize)
    m.profit = pyo.Objective(expr=(m.price - 10) * m.lead, sense=pyo.maximize)
    return m


def test_a_maximising_leader_drives_out_agents():
    m = stackelberg()
    result = solve_mpec(m, [m.lead])
    pyo.assert_optimal_termination(result)
    assert result.success and result.p == pytest.approx({"lead": 52}) and not m.lead.fixed
    assert [m.lead.value, m.q["c"].value, result.x["q[c]"]] == pytest.approx([52, 0, 0], abs=1e-8)
    assert result.fun == pytest.approx(38 * 52) == pyo.value(m.profit)


def test_the_duals_of_the_followers_are_loaded():
    m = stackelberg()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.quota = pyo.Constraint(expr=m.lead <= 2)  # on the leader alone, so it need not be listed
    assert solve_mpec(m, m.lead).success
    # c is at its limit, and at the price 71 a sells 1 and b sells 11.
    price = pyo.value(m.price)
    assert m.lead.value == pytest.approx(2) and price == pytest.approx(71)
    assert m.dual[m.rival["c"].limit] == pytest.approx(price - 15 - 48)


def power():
    m = pyo.ConcreteModel()
    m.tax = pyo.Var(bounds=(0, None), initialize=0)
    m.q = pyo.Var(["coal", "gas"])
    price = 150 - 2 * sum(m.q.values())
    m.coal = Complementarity(
        expr=complements(pyo.inequality(0, m.q["coal"], 30), 20 + m.tax + 0.5 * m.q["coal"] - price)
    )
    m.gas = Complementarity(expr=complements(m.q["gas"] >= 0, 45 + 0.4 * m.tax + 0.5 * m.q["gas"] >= price))
    m.cap = pyo.Constraint(expr=m.q["coal"] + 0.4 * m.q["gas"] <= 32)
    m.least = pyo.Objective(expr=m.tax)
    return m


@pytest.mark.parametrize("variant", ["plain", "fixed and inactive", "equation"])
def test_the_least_tax_that_meets_a_cap(variant):
    m = power()
    if variant == "equation":
        m.cap.set_value(m.q["coal"] + 0.4 * m.q["gas"] == 32)
    elif variant != "plain":
        m.tax.fix()
        m.cap.deactivate()
    assert solve_mpec(m, ["tax"], constraints=[m.cap]).success and m.tax.value == pytest.approx(440 / 13)
    assert m.tax.fixed != m.cap.active


def test_indexed_tolls_with_a_road_that_stays_free():
    m = pyo.ConcreteModel()
    free, slope = [1, 2, 4], [2, 1, 0.5]
    m.toll, m.flow, m.cost = pyo.Var(range(3), initialize=0), pyo.Var(range(3)), pyo.Var()
    m.toll[2].fix()
    m.time = pyo.Expression(range(3), rule=lambda m, r: free[r] + slope[r] * m.flow[r])
    m.route = Complementarity(
        range(3), rule=lambda m, r: complements(m.flow[r] >= 0, m.time[r] + m.toll[r] >= m.cost)
    )
    m.demand = pyo.Constraint(expr=sum(m.flow.values()) == 10)
    m.total = pyo.Objective(expr=sum(m.time[r] * m.flow[r] for r in range(3)))
    result = solve_mpec(m, m.toll)
    assert result.success and result.p == pytest.approx({"toll[0]": 1.5, "toll[1]": 1}, abs=1e-6)


def test_a_leader_s_variable_in_a_bound_and_one_in_the_objective_alone():
    m = pyo.ConcreteModel()
    m.capacity, m.other, m.x = pyo.Var(bounds=(0, None)), pyo.Var(), pyo.Var()
    m.capacity.fix(0)
    m.use = Complementarity(expr=complements(pyo.inequality(0, m.x, m.capacity), m.x - 7))
    m.cost = pyo.Objective(expr=2 * m.capacity - (10 - m.x) * m.x + (m.other - m.x) ** 2)
    assert solve_mpec(m, [m.capacity, m.other]).p == pytest.approx({"capacity": 4, "other": 4}, abs=1e-6)


def test_an_economy_with_a_numeraire_and_every_market():
    """A owns the first good and B the second, of which a share is transferred to A."""
    m = pyo.ConcreteModel()
    m.share, m.price = (
        pyo.Var(bounds=(0, 1), initialize=0.1),
        pyo.Var([1, 2], bounds=(1e-6, None), initialize=1),
    )
    m.price[1].fix()
    a, b = m.price[1] + m.share * m.price[2], (1 - m.share) * m.price[2]
    m.first = pyo.Constraint(expr=(0.5 * a + 0.25 * b) / m.price[1] == 1)
    m.second = pyo.Constraint(expr=(0.5 * a + 0.75 * b) / m.price[2] == 1)
    m.target = pyo.Objective(expr=(m.price[2] - 1.25) ** 2)
    assert solve_mpec(m, m.share).success and m.share.value == pytest.approx(0.6)


def test_a_follower_at_its_worst_point_is_no_success():
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.follower = Agent()
    m.follower.owns(m.x)
    m.follower.goal = pyo.Objective(expr=(m.x - m.p) ** 2, sense=pyo.maximize)
    m.goal = pyo.Objective(expr=(m.x - 1) ** 2)
    result = solve_mpec(m, m.p)
    assert result.status == Status.SUSPECT and not pyo.check_optimal_termination(result)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_interrupt_leaves_the_model_as_it_was(error):
    def stop(intermediate):
        assert set(intermediate.p) == {"lead"}
        raise error

    m = stackelberg()
    before = state(m)
    with pytest.raises(error):
        solve_mpec(m, [m.lead], callback=stop)
    assert state(m) == before


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: m.least.deactivate(), "exactly one active Objective .* none"),
        (lambda m: setattr(m.tax, "domain", pyo.Integers), "tax is discrete"),
        (lambda m: {"variables": [m.tax, m.q["gas"]]}, r"cannot choose q\[gas\], since gas"),
        (lambda m: {"variables": [m.cap]}, "'cap' is not a Var"),
        (lambda m: {"variables": [power().tax]}, "not a Var of this model"),
        (lambda m: {"variables": []}, "at least one"),
        (lambda m: {"constraints": [m.coal]}, "'coal' is not a Constraint"),
        (lambda m: m.least.set_value(m.tax + m.spare) and None, "least holds spare"),
        (
            lambda m: m.add_component("link", pyo.Constraint(expr=m.spare + m.more == m.q["gas"])),
            "must be square",
        ),
    ],
    ids=range(9),
)
def test_a_mistake_is_named_and_changes_nothing(change, words):
    m = power()
    m.spare, m.more = pyo.Var(), pyo.Var()
    keywords = {"variables": [m.tax], "constraints": [m.cap], **(change(m) or {})}
    before = state(m)
    with pytest.raises(ValueError, match=words):
        solve_mpec(m, **keywords)
    assert state(m) == before
