"""A parametrised model as a conic program, with the maps between its leaves and that program's vectors."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
import scipy.sparse
from cvxpy.constraints import ExpCone, PowCone3D
from scipy.sparse import csr_array

from jaxsdp.conic.affine import CONSTANT, Affine
from jaxsdp.conic.packing import Cone
from jaxsdp.conic.parametrised import Parametrised
from jaxsdp.conic.second_order import as_semidefinite
from jaxsdp.cvxpy._conic import from_cvxpy, square_root
from jaxsdp.cvxpy._solver import JaxSDP


class _AnyCone(JaxSDP):
    """It lets a model with other cones be canonicalised, so that an error can name them."""

    SUPPORTED_CONSTRAINTS: ClassVar[list[Any]] = [*JaxSDP.SUPPORTED_CONSTRAINTS, ExpCone, PowCone3D]
    EXP_CONE_ORDER: ClassVar[list[int]] = [0, 1, 2]


class Selection(NamedTuple):
    """An array whose entries are those of a vector, or their negatives, or zero."""

    numbers: np.ndarray  # from 1, with the sign; complex for a complex array

    def of(self, vector: Any) -> Any:
        def part(numbers: np.ndarray) -> Any:
            return np.sign(numbers).astype(vector.dtype) * vector[np.abs(numbers).astype(int) - 1]

        real = part(self.numbers.real)
        return real + 1j * part(self.numbers.imag) if np.iscomplexobj(self.numbers) else real


class Canonical:
    def __init__(self, problem: cp.Problem) -> None:
        if problem.is_mixed_integer():
            raise ValueError("a layer cannot have integer or boolean variables")
        fresh = cp.Problem(problem.objective, problem.constraints)
        data, self._chain, self._inverse = fresh.get_problem_data(_AnyCone())
        self._tensors = data[keys.PARAM_PROB]
        self._dims = dims = data[keys.DIMS]
        if dims.exp or dims.p3d:
            raise ValueError(
                f"the model needs {'an exponential' if dims.exp else 'a power'} cone, "
                "and jaxsdp has only linear, second-order and semidefinite cones"
            )
        squares, self.weights = _squares(self._tensors)
        self.program, self._dual_map = _parametrised(self._tensors, dims, squares, self.weights.numbers.size)

    def parameters(self, leaves: Sequence[cp.Parameter]) -> Selection:
        """The program's parameters, from the real and then any imaginary part of each of these, in turn."""
        values = {}
        start = 1
        for leaf in leaves:
            parts = start + np.arange(leaf.size * (1 + leaf.is_complex()), dtype=float).reshape(
                -1, *leaf.shape
            )
            values[leaf.id] = parts[0] + 1j * parts[1] if leaf.is_complex() else parts[0]
            start += parts.size
        for reduction in self._chain.reductions:
            values = reduction.param_forward(values)
        numbers = np.zeros(self._tensors.total_param_size)
        for name, size in self._tensors.param_id_to_size.items():
            numbers[self._tensors.param_id_to_col[name] + np.arange(size)] = np.ravel(values[name], order="F")
        return Selection(numbers)

    def variable(self, leaf: cp.Variable) -> Selection:
        """From the program's x."""
        values = self._tensors.split_solution(1.0 + np.arange(self._tensors.x.size))
        for reduction in reversed(self._chain.reductions):
            values = reduction.var_forward(values)
        numbers = values[leaf.id]
        return Selection(
            np.reshape(numbers.toarray() if scipy.sparse.issparse(numbers) else numbers, leaf.shape)
        )

    def dual(self, constraint: cp.Constraint, leaf: cp.Variable) -> np.ndarray:
        """The matrix that takes the program's duals to a dual variable, along its last axis."""
        before = [each.value for each in constraint.dual_variables]
        images = []
        for z in self._dual_map.T.toarray():
            answer = {
                "status": keys.OPTIMAL,
                "value": 0.0,
                "primal": np.zeros(self._tensors.x.size),
                "stats": {},
            }
            answer |= {"eq_dual": z[: self._dims.zero], "ineq_dual": z[self._dims.zero :]}
            constraint.save_dual_value(self._chain.invert(answer, self._inverse).dual_vars[constraint.id])
            images.append(np.reshape(leaf.value, leaf.shape, order="F"))
        for each, value in zip(constraint.dual_variables, before, strict=True):
            each.save_value(value)
        return np.stack(images, axis=-1)


def _squares(tensors: Any) -> tuple[Affine, Selection]:
    """R with Rᵀ R = P, and the parameters that weight parts of P. Their roots are further parameters."""
    width = tensors.x.size
    count = tensors.total_param_size
    terms = _terms(csr_array((0, 0)) if tensors.P is None else tensors.P)
    R = Affine.constant(csr_array((0, width)))
    weights: list[float] = []
    for parameter in np.unique(terms.col):
        is_own = terms.col == parameter
        P = csr_array((terms.data[is_own], np.divmod(terms.row[is_own], width)), (width, width))
        sign = np.sign(P.trace())
        root = Affine.constant(square_root(sign * P))
        if parameter < count:
            root = root._replace(parameters=np.full_like(root.parameters, count + len(weights)))
            weights.append(sign * (parameter + 1))
        rows = np.arange(root.shape[0])
        R = R.plus(root.moved(R.shape[0] + rows.size, rows, R.shape[0] + rows))
    return R, Selection(np.array(weights))


def _parametrised(tensors: Any, dims: Any, root: Affine, roots: int) -> tuple[Parametrised, csr_array]:
    """The program, and the matrix that takes its duals to CVXPY's.

    Each product of a variable and a parameter is a column of its own while the cones are converted.
    """
    width = tensors.x.size
    count = tensors.total_param_size
    terms = _terms(tensors.A)
    columns, rows = np.divmod(terms.row.astype(np.int64), max(tensors.constr_size, 1))
    last = (width + 1) * (count + 1) - 1
    products, which = np.unique(np.append(columns * (count + 1) + terms.col, [last]), return_inverse=True)
    table = csr_array((terms.data, (rows, which[:-1])), (tensors.constr_size, products.size))
    data = {keys.DIMS: dims, keys.A: -table[:, :-1], keys.B: table[:, -1].toarray(), keys.OFFSET: 0}
    given, first_map = from_cvxpy(data | {keys.C: np.zeros(products.size - 1)})
    program, second_map = as_semidefinite(given)

    # The variables that the conversion has added come after x, and b after those.
    added = program.A.shape[1] - given.A.shape[1]
    columns, parameters = np.divmod(products[:-1], count + 1)
    columns = np.append(np.where(columns == width, width + added, columns), width + np.arange(added + 1))
    parameters = np.append(np.where(parameters == count, CONSTANT, parameters), np.full(added + 1, CONSTANT))
    whole = _terms(scipy.sparse.hstack([program.A, csr_array(-program.b[:, None])]))
    by_variable = Affine(
        (width + added + 1, program.b.size), columns[whole.col], whole.row, parameters[whole.col], whole.data
    )

    squares = np.arange(root.shape[0])
    height = program.b.size + squares.size
    A = by_variable.taken(np.arange(width + added)).T
    A = A.plus(root.moved(height, squares, program.b.size + squares))
    b = by_variable.taken(np.array([width + added])).scaled(np.array([-1.0])).T._replace(shape=(height, 1))
    cost = _terms(tensors.q)
    c = Affine(
        (width + 1, 1), cost.row, 0 * cost.row, np.where(cost.col == count, CONSTANT, cost.col), cost.data
    )
    c = c.moved(width + added, np.arange(width), np.arange(width))
    cone = Cone.of(program.inequalities, program.orders)
    return Parametrised(A, b, c, program.equalities, cone, count + roots), first_map @ second_map


def _terms(matrix: Any) -> scipy.sparse.coo_array:
    terms = scipy.sparse.coo_array(matrix)
    terms.sum_duplicates()
    terms.eliminate_zeros()
    return terms
