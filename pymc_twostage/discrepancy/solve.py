"""A sparse triangular solve as a PyTensor operation, with its gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import njit
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_twostage._compat import register_funcify_default_op_cache_key
from pymc_twostage.kernels import triangular


class SparseSolve(Op):
    """Solve with a matrix that is lower triangular once its rows and columns are in an order.

    The inputs are the right-hand side, the order, and the ordered matrix as
    :mod:`~pymc_twostage.kernels.triangular` holds it. Only the first has a gradient.
    """

    __props__ = ("transposed",)
    gufunc_signature = "(n),(n),(m),(k),(k)->(n)"

    def __init__(self, transposed: bool = False) -> None:
        self.transposed = transposed

    def make_node(self, vector: Any, *matrix: Any) -> Apply:
        """Return the node."""
        vector = pt.as_tensor_variable(vector).astype("float64")
        return Apply(self, [vector, *map(pt.as_tensor_variable, matrix)], [vector.type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[Any]]) -> None:
        """Solve in Python."""
        outputs[0][0] = (_solve_transposed if self.transposed else _solve)(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Return the shape of the right-hand side."""
        return arguments[-1][:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the matrix is fixed."""
        return [[True], *[[False]] * 4]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Any, gradients: Sequence[Variable]
    ) -> list[Variable]:
        """Return the gradient, which is the transposed solve."""
        back = SparseSolve(not self.transposed)(gradients[0], *inputs[1:])
        return [back, *(DisconnectedType()() for _ in inputs[1:])]

    L_op = pullback


@njit(cache=True)
def _solve(
    vector: np.ndarray, order: np.ndarray, starts: np.ndarray, columns: np.ndarray, data: np.ndarray
) -> np.ndarray:
    solved, result = triangular.solve(starts, columns, data, vector[order]), np.empty(len(order))
    for place, site in enumerate(order):
        result[site] = solved[place]
    return result


@njit(cache=True)
def _solve_transposed(
    vector: np.ndarray, order: np.ndarray, starts: np.ndarray, columns: np.ndarray, data: np.ndarray
) -> np.ndarray:
    solved = triangular.solve_transposed(starts, columns, data, vector[order])
    result = np.empty(len(order))
    for place, site in enumerate(order):
        result[site] = solved[place]
    return result


@register_funcify_default_op_cache_key(SparseSolve)
def _for_numba(op: SparseSolve, **_: Any) -> Callable[..., np.ndarray]:
    return _solve_transposed if op.transposed else _solve


def colour(white: TensorVariable, root: sparse.csr_array, order: np.ndarray) -> TensorVariable:
    """Return the vector ``x`` with ``root @ x = white``."""
    if root.nnz == len(order):
        return white / root.diagonal()
    ordered = root[order][:, order]
    ordered.sort_indices()
    indices = (order, ordered.indptr, ordered.indices)
    return SparseSolve()(white, *(index.astype(np.uint32) for index in indices), ordered.data)
