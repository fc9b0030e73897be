"""What the routes' kernels can ask of an operator A. Each kind of view has a module of answers.

Sparse vectors are positions `at` with double-precision `values`. Samples are vectors of doubles,
with complex ones viewed as reals. Without `is_wide`, a view may compute in single precision.
Every view has these fields: `gradient`, the single-precision signal that `correlate` fills;
`weights`, which turn squared samples into the squared residual, or none if they are all 1; and
`work`, about the multiplications of one product.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from tlambda._types import Array
from tlambda.kernels import _fourier_view, _matrix_view
from tlambda.kernels._fourier_view import FourierView
from tlambda.kernels._jit import by_type
from tlambda.kernels._matrix_view import MatrixView

View: TypeAlias = FourierView | MatrixView
_ANSWERS = {FourierView: _fourier_view, MatrixView: _matrix_view}

Function = TypeVar("Function", bound=Callable[..., Any])


def _question(declared: Function) -> Function:
    """Replace a declaration by a call of its namesake for the view, compiled or not."""

    def ask(view: Any, *arguments: Any) -> Any:
        return getattr(_ANSWERS[type(view)], declared.__name__)(view, *arguments)

    @by_type(ask)
    def _(view: Any, *arguments: Any) -> Any:
        return getattr(_ANSWERS[view.instance_class], declared.__name__)

    return ask  # type: ignore[return-value]


@_question
def subtract(
    view: View, at: Array, values: Array, count: int, is_wide: bool, c: Array, r: Array
) -> Any:
    """r = c − Aa; returns ‖r‖². It may overwrite `gradient`."""


@_question
def subtract_dense(view: View, x: Array, c: Array, r: Array) -> Any:
    """The same for a whole single-precision signal."""


@_question
def correlate(
    view: View, r: Array, is_wide: bool, everywhere: bool, at: Array, count: int, out: Array
) -> None:
    """Write A*r at these positions to `out`, and if `everywhere`, all of it to `gradient`."""


@_question
def locate(view: View, position: int, places: Array, slot: int) -> None:
    """Note in column `slot` of `places`, four rows of int32, what `gram_row` wants to know."""


@_question
def gram_row(
    view: View, at: Array, places: Array, own: int, first: int, end: int, out: Array
) -> None:
    """Write (A*A)[at[first:end], at[own]] in single precision. `places` come from `locate`."""


@_question
def fast_product(view: View, at: Array, vector: Array, count: int, out: Array) -> Any:
    """Write A*A·vector on the support and return True, if the view has a short cut to that."""


@_question
def fast_fit(
    view: View, at: Array, is_free: Array, r: Array, step: Array, count: int, spare: Array
) -> Any:
    """Move the free entries of `step` until A·step roughly fits r, and estimate what is left.

    That is infinite, and nothing moves, if the view has no short cut to it.
    """
