import networkx
import numpy as np
import scipy.linalg

import jaxsdp
from jaxsdp import graphs, problems
from tests import reference


def test_the_second_level_is_exact_on_a_small_graph():
    # The first level is not exact on the 5-cycle.
    graph = scipy.linalg.block_diag(reference.cycle(5), reference.random(4, np.random.default_rng(0), 3))
    largest = max(map(len, networkx.find_cliques(networkx.complement(networkx.from_numpy_array(graph)))))
    problem = problems.lasserre(graph)
    solution = jaxsdp.solve(problem, tol=1e-6)
    found = problems.round_stable_set(problem, solution)
    assert solution.solved and not graph[np.ix_(found.members, found.members)].any()
    assert found.size == largest <= found.bound <= largest + 1e-4


def test_the_sizes_are_those_of_the_paper():
    problem = problems.lasserre(graphs.petersen(20, 2), complement=True)
    # The paper also counts one constraint for the constant, and one for the objective.
    assert (problem.n, problem.domain.m + 2) == (821, 102)
