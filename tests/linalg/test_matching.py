import numpy as np
from hypothesis import given, strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from mcpsolvers._linalg.matching import Graph, augmented, heaviest_edges, unbalanced_parts


@st.composite
def patterns(draw):
    shape = draw(st.integers(1, 9)), draw(st.integers(1, 9))
    return np.random.default_rng(draw(st.integers(0, 999))).random(shape) < draw(
        st.sampled_from([0.15, 0.3, 0.6])
    )


def graph_of(pattern):
    return Graph(*np.nonzero(pattern), *pattern.shape)


def rank(pattern):
    return structural_rank(csr_array(pattern)) if pattern.any() else 0


@given(patterns())
def test_the_matching_is_valid_and_as_large_as_scipys(pattern):
    graph = graph_of(pattern)
    columns = augmented(graph, heaviest_edges(graph, np.cos(graph.columns + 3.0 * graph.rows) ** 2))
    rows = np.flatnonzero(columns >= 0)
    assert pattern[rows, columns[rows]].all()
    assert len(set(columns[rows])) == len(rows) == rank(pattern)


@given(patterns())
def test_a_row_or_column_is_in_surplus_exactly_if_the_rank_survives_without_it(pattern):
    over, under = unbalanced_parts(graph_of(pattern))
    for axis, found in ((0, over.rows), (1, under.columns)):
        spare = [k for k in range(pattern.shape[axis]) if rank(np.delete(pattern, k, axis)) == rank(pattern)]
        assert found.tolist() == spare
    assert over.columns.tolist() == np.flatnonzero(pattern[over.rows].any(axis=0)).tolist()
    assert under.rows.tolist() == np.flatnonzero(pattern[:, under.columns].any(axis=1)).tolist()


def test_an_augmenting_path_may_be_longer_than_pythons_stack():
    n = 5000
    rows = np.repeat(np.arange(n), 2)[1:]
    graph = Graph(rows, np.repeat(np.arange(n), 2)[:-1], n, n)
    assert augmented(graph, np.arange(n) - 1).tolist() == list(range(n))
