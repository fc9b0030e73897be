"""Some rows with an answer to each, on their way through the routes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tlambda._operators.dictionary import REAL, Dictionary, Equivalent, row_energies, whole_lanes
from tlambda._recovery.settings import Settings
from tlambda._types import Array, as_reals
from tlambda.kernels._rows import STATE, Rows, open_rows
from tlambda.kernels._watch import Watch

CANCELLING = 5.0  # Entries this many times the data's size cancel each other.
_UNCONFIRMED = 1.2  # An answer that no step confirmed must be better by this factor.
# Weighting rows also blows up their rounding, by about as much as they may differ unnoticed.
_WEIGHTED_LENIENCE = 300


class Terms(NamedTuple):
    """What holds for every row of a case."""

    settings: Settings  # with an `rtol`
    fewest: bool  # The limit is not s, but where the search for the smallest s ends.
    rounding: float  # the residual of an exact fit
    watch: Watch


class Case:
    """A route works on a *trial*, which is a case of its own, and offers that to this one."""

    __slots__ = ("dictionary", "is_blank", "most", "rows", "states", "terms")

    def __init__(self, dictionary: Dictionary, terms: Terms, rows: Rows, most: int) -> None:
        self.dictionary, self.terms, self.rows, self.states = dictionary, terms, rows, rows.states
        self.most = most  # No row's limit is above it.
        self.is_blank = False  # No row has an answer yet.

    @classmethod
    def opened(
        cls,
        dictionary: Dictionary,
        terms: Terms,
        b: Array,
        states: Array,
        most: int,
        is_goal_absolute: bool,
    ) -> "Case":
        """For contiguous rows of data. Its arrays may be scratch, until this thread's next call."""
        given, length = as_reals(b), dictionary.pitch if dictionary.dtype.kind == "c" else 0
        length = max(length, whole_lanes(given.shape[1]))
        data = dictionary.scratch.rows(given.shape[1], len(b), length, REAL)
        open_rows(given, is_goal_absolute, terms.fewest, data, states)
        c, width = dictionary.samples(data, b, states), 0 if terms.fewest else most
        case = cls(
            dictionary, terms, Rows(c, *_no_entries(dictionary, len(b), width), states), most
        )
        case.is_blank = True
        return case

    def __getitem__(self, chosen: Array) -> "Case":
        """A copy of these rows."""
        chosen = np.flatnonzero(chosen)
        rows = Rows(*(array.take(chosen, axis=0) for array in self.rows))
        part = Case(self.dictionary, self.terms, rows, int(rows.states["limit"].max(initial=0)))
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
        if (count := np.count_nonzero(chosen)) == len(chosen):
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
        trial = Case(self.dictionary, self.terms, rows, self.most)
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
        with np.errstate(all="ignore"):
            b = np.ascontiguousarray(system.data(self.rows.c.view(self.dictionary.dtype)))
        states = np.zeros(len(b), STATE)
        for name in ("limit", "rounding", "storage", *["goal"] * system.keeps_residuals):
            states[name] = self.states[name]
        inner = Case.opened(system.dictionary, self.terms, b, states, self.most, False)
        inner.take_accounts(self)
        return inner

    def take_accounts(self, other: "Case") -> None:
        """Go on from the work that the other case has done."""
        self.states["iterations"] = other.states["iterations"]
        self.states["budget"] = other.states["budget"] * (
            self.dictionary.work / other.dictionary.work
        )

    def signals(self) -> tuple[Array, Array, Array]:
        """The answers in the units of the data: positions, values and counts."""
        at, factors = self.rows.at, self.dictionary.factors
        with np.errstate(all="ignore"):
            values = (
                self.rows.values * factors.take(at, mode="clip") * self.states["scale"][:, None]
            )
        return at, np.where(np.isfinite(values), values, 0), self.states["count"]

    @property
    def sparsities(self) -> Array:
        """The s that an answer has to be sought at."""
        states = self.states
        if not self.terms.fewest:
            return states["limit"]
        return np.where(states["feasible"], states["count"], states["limit"])

    def dense(self) -> Array:
        a = np.zeros((len(self.states), self.dictionary.length), self.dictionary.dtype)
        rows, slots = np.nonzero(np.arange(self.rows.at.shape[1]) < self.states["count"][:, None])
        a[rows, self.rows.at[rows, slots]] = self.rows.values[rows, slots]
        return a

    def check_light_rows(self) -> None:
        """Heavy rows alone decide the residual, but light ones can expose a wrong answer too."""
        weights, states = self.dictionary.row_weights, self.states
        if weights is None or not (is_exact := states["is_exact"].copy()).any():
            return
        part = self[is_exact]
        c = part.rows.c.view(self.dictionary.dtype)[:, : weights.size]
        with np.errstate(all="ignore"):
            left = row_energies((c - self.dictionary.apply(part.dense())) * weights)
            bound = (_WEIGHTED_LENIENCE * part.states["rounding"]) ** 2 * row_energies(c * weights)
        states["is_exact"][is_exact] = ~(left > bound)
        is_within_goal = (states["residual"] <= states["goal"]) & (states["goal"] > 0)
        states["feasible"] = states["is_exact"] | is_within_goal
        states["is_open"] = ~states["is_exact"]

    def offer(self, trial: "Case", share: float = 1 - 1e-9) -> None:
        """Keep the better answer to each row, charged with the work of both.

        A closer fit is better if it leaves at most this share of the misfit.
        """
        self.is_blank = False
        if trial is self:
            return
        new, old = trial.states, self.states
        promised, limits = np.minimum(new["promised"], old["promised"]), old["limit"].copy()
        wins = trial._costs() < self._costs() * share
        tests = [(new["misfit"] <= promised, old["misfit"] <= promised)]
        tests.append((new["is_exact"], old["is_exact"]))
        if self.terms.fewest:
            tests.append((trial._brevity(), self._brevity()))
        for ours, theirs in tests:  # The last that tells them apart decides.
            wins = np.where(ours == theirs, wins, ours > theirs)
        wins |= old["misfit"] == np.inf
        self[wins] = trial[wins]
        self.take_accounts(trial)
        old["promised"], old["limit"] = promised, limits

    def squared_distances(self, other: "Case") -> Array:
        """Between the two cases' answers."""
        return row_energies(self.dense() - other.dense())

    def cancellation(self) -> Array:
        """Above 1 where the entries cancel each other."""
        with np.errstate(all="ignore"):
            sizes = self.states["magnitude"] / (CANCELLING * self.states["norm"])
            return self.dictionary.mean_weight * sizes**2

    def _costs(self) -> Array:
        """Entries that cancel must lower the misfit in proportion to their squares."""
        costs = self.states["misfit"] * np.clip(self.cancellation(), 1, 1e100)
        return np.fmin(costs * np.where(self.states["converged"], 1, _UNCONFIRMED), np.inf)

    def _brevity(self) -> Array:
        return np.where(self.states["feasible"], -self.states["count"], -np.inf)


def _no_entries(dictionary: Dictionary, rows: int, width: int) -> tuple[Array, Array]:
    return np.zeros((rows, width), np.int64), np.zeros((rows, width), dictionary.dtype)
