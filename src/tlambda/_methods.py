"""The methods. With y = T₂x, each is a = T₁(c₁y + c₂x), x⁺ = c₃a + c₄y + c₅x.

Always c₁ + c₂ = 1 and c₃ + c₄ + c₅ = 1, which the fused engine relies on.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias

from tlambda import _checks

Coefficients: TypeAlias = tuple[float, float, float, float, float]
Parameter: TypeAlias = float | Callable[[int], float]

FIRST_AUTOMATIC_LAM = 0.5  # before a step has shown the angle


class Method(ABC):
    """An immutable choice of iteration. A parameter may be a function of the step k = 1, 2, …"""

    _is_scheduled = _is_automatic = False

    @abstractmethod
    def _coefficients(self, k: int) -> Coefficients: ...


class _Parametrised(Method):
    _name: ClassVar[str] = "beta"
    _range: ClassVar[tuple[float, float, str]] = (0.0, 1.0, "(]")

    def __post_init__(self) -> None:
        if not callable(value := getattr(self, self._name)):
            object.__setattr__(self, self._name, _checks.number(self._name, value, *self._range))

    @property
    def _is_scheduled(self) -> bool:  # type: ignore[override]
        return callable(getattr(self, self._name))

    def _at(self, k: int) -> float:
        if callable(value := getattr(self, self._name)):
            return _checks.number(f"{self._name} at step {k}", value(k), *self._range)
        return value


@dataclass(frozen=True)
class TLambda(_Parametrised):
    """Thao's relaxation of Douglas-Rachford: x⁺ = T₁((1 + λ)y − λx) − λ(y − x), λ in [0, 1].

    With ``lam="auto"`` it reads λ from the angle between the sets, step by step, and raises it
    while it is stuck. Where the sets do not meet, it ends at the nearest pair that it found. With
    a prox map it takes λ = 1, as no other value minimises the sum.
    """

    lam: Parameter | Literal["auto"] = 0.45
    _name = "lam"
    _range = (0.0, 1.0, "[]")

    def __post_init__(self) -> None:
        if not isinstance(self.lam, str):
            super().__post_init__()
        elif self.lam != "auto":
            raise TypeError(f"lam must be a real number or 'auto', not {self.lam!r}")

    @property
    def _is_automatic(self) -> bool:  # type: ignore[override]
        return isinstance(self.lam, str)

    def _coefficients(self, k: int) -> Coefficients:
        lam = FIRST_AUTOMATIC_LAM if self._is_automatic else self._at(k)
        return 1 + lam, -lam, 1.0, -lam, lam


@dataclass(frozen=True)
class RAAR(_Parametrised):
    """Relaxed averaged alternating reflections: x⁺ = βT₁(2y − x) + (1 − 2β)y + βx, β in (0, 1]."""

    beta: Parameter

    def _coefficients(self, k: int) -> Coefficients:
        beta = self._at(k)
        return 2.0, -1.0, beta, 1 - 2 * beta, beta


@dataclass(frozen=True)
class RRR(_Parametrised):
    """Relax, reflect, reflect: x⁺ = x + β(T₁(2y − x) − y), β in (0, 2)."""

    beta: Parameter
    _range = (0.0, 2.0, "()")

    def _coefficients(self, k: int) -> Coefficients:
        beta = self._at(k)
        return 2.0, -1.0, beta, -beta, 1.0


@dataclass(frozen=True)
class HIO(_Parametrised):
    """Hybrid input-output: x⁺ = x + β(T₁(y + (y − x)/β) − y), β in (0, 1].

    With a `Support` outside, x⁺ is y on the support and x − βy off it, Fienup's rule. With
    ``nonneg=True`` it is the variant known as hybrid projection-reflection, which tests the sign
    of (1 + β)y − x instead of y.
    """

    beta: Parameter = 0.9

    def _coefficients(self, k: int) -> Coefficients:
        beta = self._at(k)
        return 1 + 1 / beta, -1 / beta, beta, -beta, 1.0


@dataclass(frozen=True)
class GAP(_Parametrised):
    """Generalised alternating projections: x⁺ = R₁R₂x with R = (1 − α)I + αT, α in (0, 2)."""

    alpha: Parameter
    _name = "alpha"
    _range = (0.0, 2.0, "()")

    def _coefficients(self, k: int) -> Coefficients:
        alpha = self._at(k)
        return alpha, 1 - alpha, alpha, alpha * (1 - alpha), (1 - alpha) ** 2


@dataclass(frozen=True)
class DouglasRachford(Method):
    """x⁺ = x + T₁(2y − x) − y: T_λ at λ = 1."""

    def _coefficients(self, k: int) -> Coefficients:
        return 2.0, -1.0, 1.0, -1.0, 1.0


@dataclass(frozen=True)
class AlternatingProjections(Method):
    """x⁺ = T₁T₂x, with prox maps known as backward-backward: T_λ at λ = 0."""

    def _coefficients(self, k: int) -> Coefficients:
        return 1.0, 0.0, 1.0, 0.0, 0.0


DEFAULT_LAM = 0.45
DEFAULT_METHOD = TLambda(DEFAULT_LAM)


def checked_method(method: object) -> Method:
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be a value such as TLambda(0.45) or RAAR(0.65), "
            f"not {_checks.described(method)}"
        )
    return method
