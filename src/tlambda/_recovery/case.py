"""Some rows with an answer to each, on their way through the routes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tlambda._operators.dictionary import Dictionary, Equivalent, row_energies
from tlambda._recovery.settings import Settings
from tlambda._types import Array, as_reals
from tlambda.kernels._rows import STATE, Rows, keep_better, open_rows

ANY_GAIN = 1 - 1e-9  # of a misfit: more than rounding


class Case:
    """A route works on a *trial*, which is a case of its own, and offers that to this one."""

    __slots__ = ("dictionary", "is_blank", "most", "rows", "settings", "states")

    def __init__(self, dictionary: Dictionary, settings: Settings, rows: Rows, most: int) -> None:
        self.dictionary, self.settings = dictionary, settings
        self.rows, self.states = rows, rows.states
        self.most = most  # No row's limit is above it.
        self.is_blank = False  # No row has an answer yet.

    def __getitem__(self, chosen: Array) -> "Case":
        """A copy of these rows."""
        chosen = np.flatnonzero(chosen)
        rows = Rows(*(array.take(chosen, axis=0) for array in self.rows))
        part = Case(self.dictionary, self.settings, rows, int(rows.states["limit"].max(initial=0)))
        part.is_blank = self.is_blank
        return part

    def __setitem__(self, chosen: Array, part: "Case") -> None:
        chosen, width = np.flatnonzero(chosen), part.rows.at.shape[1]
        self.widen(width)
        self.rows.at[chosen, :width], self.rows.values[chosen, :width] = part.rows[1:3]
        self.states.put(chosen, part.states)
        self.is_blank = False

    def among(self, chosen: Array, action: Callable[["Case"], object]) -> None:
        """Act on the chosen rows alone."""
        if 0 < (count := np.count_nonzero(chosen)) == len(chosen):
            action(self)
        elif count:
            action(part := self[chosen])
            self[chosen] = part

    def widen(self, width: int) -> None:
        """Make room for this many entries a row."""
        c, at, values, states = self.rows
        if (held := at.shape[1]) < width:
            self.rows = Rows(c, *_no_entries(self.dictionary, len(at), width), states)
            if held:
                self.rows.at[:, :held], self.rows.values[:, :held] = at, values

    def limit_to(self, limits: Any) -> None:
        self.states["limit"] = limits
        self.most = int(self.states["limit"].max())

    def trial(self) -> "Case":
        """The same rows with no answer yet; while it has none, this case itself."""
        return self if self.is_blank else self.starting_from(*self.rows[1:3], 0)

    def starting_from(self, at: Array, values: Array, counts: Any) -> "Case":
        """A trial that holds these entries, or the largest of them that its limits allow."""
        states, width = self.states.copy(), np.max(counts)
        states["misfit"], states["count"] = np.inf, counts
        states["feasible"] = states["is_exact"] = states["converged"] = False
        rows = Rows(self.rows.c, at[:, :width].copy(), values[:, :width].copy(), states)
        trial = Case(self.dictionary, self.settings, rows, self.most)
        trial.keep_largest()
        return trial

    def keep_largest(self) -> None:
        """Cut each row's entries to its limit."""
        _, at, values, states = self.rows
        if np.count_nonzero(states["count"] > states["limit"]):
            is_held = np.arange(at.shape[1]) < states["count"][:, None]
            order = np.argsort(np.where(is_held, -np.abs(values), 1.0), axis=1, kind="stable")
            at[:], values[:] = (np.take_along_axis(part, order, axis=1) for part in (at, values))
            states["count"] = np.minimum(states["count"], states["limit"])

    def continued(self) -> "Case":
        """A trial that starts from this case's answers."""
        return self.starting_from(*self.rows[1:3], self.states["count"])

    def within(self, system: Equivalent) -> "Case":
        """The search for these rows' answers in an equivalent system."""
        c = self.rows.c.view(self.dictionary.dtype)[:, : self.dictionary.equations]
        with np.errstate(all="ignore"):
            b = np.ascontiguousarray(system.data(c))
        states = np.zeros(len(b), STATE)
        for name in ("limit", "rounding", "storage", *["goal"] * system.keeps_residuals):
            states[name] = self.states[name]
        inner = opened(system.dictionary, self.settings, b, states, self.most)
        inner.take_accounts(self)
        return inner

    def take_accounts(self, other: "Case") -> None:
        """Go on from the work that the other case has done."""
        rate = self.dictionary.work / other.dictionary.work
        self.states["iterations"] = other.states["iterations"]
        self.states["budget"] = other.states["budget"] * rate

    def signals(self) -> tuple[Array, Array, Array]:
        """The answers in the units of the data: positions, values and counts."""
        at, factors = self.rows.at, self.dictionary.factors.take(self.rows.at, mode="clip")
        with np.errstate(all="ignore"):
            values = self.rows.values * factors * self.states["scale"][:, None]
        return at, np.where(np.isfinite(values), values, 0), self.states["count"]

    @property
    def sparsities(self) -> Array:
        """The s that an answer has to be sought at."""
        states = self.states
        if not self.settings.fewest:
            return states["limit"]
        return np.where(states["feasible"], states["count"], states["limit"])

    def offer(self, trial: "Case", share: float = ANY_GAIN, among: Array | None = None) -> None:
        """Keep the better answer to each row, or to those `among`, charged with the work of both.

        A closer fit is better if it leaves at most this share of the misfit.
        """
        if trial is not self:
            self.widen(trial.rows.at.shape[1])
            rows = np.arange(len(self.states)) if among is None else np.flatnonzero(among)
            terms = self.settings.fewest, self.dictionary.mean_weight, share
            keep_better(self.rows, rows, trial.rows, *terms)
            self.is_blank = False

    def squared_distances(self, other: "Case") -> Array:
        """Between the two cases' answers."""
        apart = np.zeros((len(self.states), self.dictionary.length), self.dictionary.dtype)
        for (_, at, values, states), sign in ((self.rows, 1), (other.rows, -1)):
            rows, slots = np.nonzero(np.arange(at.shape[1]) < states["count"][:, None])
            apart[rows, at[rows, slots]] += sign * values[rows, slots]
        return row_energies(apart)


def opened(
    dictionary: Dictionary,
    settings: Settings,
    b: Array,
    states: Array,
    most: int,
    is_goal_absolute: bool = False,
) -> Case:
    """For contiguous rows of data. Its arrays may be scratch, until this thread's next call."""
    given = as_reals(b)
    reals = given.shape[1]
    data = dictionary.scratch.rows(reals, len(b), max(reals, dictionary.pitch))
    open_rows(given, is_goal_absolute, settings.fewest, data, states)
    entries = _no_entries(dictionary, len(b), 0 if settings.fewest else most)
    c = dictionary.samples(data, b, states)
    case = Case(dictionary, settings, Rows(c, *entries, states), most)
    case.is_blank = True
    return case


def _no_entries(dictionary: Dictionary, rows: int, width: int) -> tuple[Array, Array]:
    return np.zeros((rows, width), np.int64), np.zeros((rows, width), dictionary.dtype)
