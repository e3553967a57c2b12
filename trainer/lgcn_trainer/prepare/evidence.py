"""How much each candidate says about a target, by forward selection among terms.

A term is one view of a candidate: its value, a running mean, its value at the best lag, a bend, or
its product with another. A term's score is χ², less twice the logarithm of the number of views
that had the same chance. Errors that are alike from result to result count as fewer (Bartlett).
"""

import numpy as np
from scipy.special import erfc

from lgcn_runtime.network.history import Floats
from lgcn_trainer.base.linear import Regressions, blocks
from lgcn_trainer.prepare.features import Rows
from lgcn_trainer.prepare.past import Past, Results, Table, autocorrelation

_ENTERS = 5.0  # a score; by chance, one candidate of all reaches it in some 3% of data sets
_MOST_TERMS = 80
_ROUNDS = 3  # of looking for lags and products in what is still unexplained
_MEMORY = 20  # results over which errors may be alike
_BLOCKS = 10
_NEW = 1e-4  # a term with less of its square outside the span adds only rounding
_EXACT = 1e-6  # of the target's variance
# The inverse of each kind of view's share in a candidate's chance.
_PLAIN, _LAGGED, _BENT, _PAIRED = 2.0, 5.0, 20.0, 10.0


class Evidence:
    """`entered` lists the places in `columns` that clearly add to those before them."""

    def __init__(self, past: Past, results: Results, columns: Rows) -> None:
        self._past, self._results, self._columns = past, results, columns
        count, width = len(results.rows), len(columns)
        self._memory = min(_MEMORY, results.window // 2)
        self._errors = results.moves.astype(np.float32)
        self._basis = np.zeros((0, count), np.float32)
        self._terms = np.zeros((count, 0), np.float32)
        self._alike = np.zeros((self._memory, 0))
        self._blocks = blocks(count, _BLOCKS)
        self._sizes = np.zeros((_BLOCKS, 0))  # each term's square in each block
        self._owners = np.zeros((0, 2), np.intp)  # a product has two
        self._chances = np.zeros(0)
        self._outside = np.zeros(0)  # each term's square outside the span of the basis
        self.entered: list[int] = []

        means = past.means(results.rows, columns, [1, *past.widths])
        self._now = means[:, 0]
        for view in range(means.shape[1]):
            self._add(means[:, view], np.full(width, _PLAIN * (len(past.widths) if view else 1)))
        ordered = np.sort(self._now, axis=0)
        ranks = np.transpose(
            [o.searchsorted(v) / count for o, v in zip(ordered.T, self._now.T, strict=True)]
        )
        for turns in (2, 3):
            self._add(np.cos(np.pi * turns * ranks), np.full(width, _BENT))
        alone = np.ones(width)
        for turn in range(_ROUNDS):
            self._add_lags()
            self._add_products()
            alone = self._p_values() if turn == 0 else alone
            if not self._advance() and (turn or not self.entered):
                break
        # A tag that another stands in for says nothing new, but it does say something.
        self.p_values: Floats = np.minimum(alone, self._p_values())
        self.unexplained = float(np.mean(self._errors**2))

    def moves(self, places: list[int]) -> Floats:
        """These candidates' short-term moves, with a mean square of 1."""
        return np.asarray(self._terms[:, places] * len(self._terms) ** 0.5, np.float64)

    def ranking(self, among: list[int], count: int) -> list[int]:
        """The `count` of `among` that do best together, the most useful first.

        Beyond the clear ones, each is the one that best stands in for a ridge regression on all
        of `among`. Its estimates are a steadier goal than the noisy results.
        """
        order = [place for place in self.entered if place in among]
        if len(order) >= min(count, len(among)):
            return order[:count]
        z = self.moves(among)
        regressions = Regressions(z, self._results.moves, np.ones(len(z)))
        goal = z @ regressions.beta(regressions.best(np.arange(len(among))).ridge)[1:]
        open_places = np.isin(among, order, invert=True)
        z -= self._basis.T @ (self._basis @ z)
        while len(order) < count and open_places.any():
            squares = np.square(z).sum(axis=0) + 10 * _NEW * len(z)
            best = int(np.where(open_places, np.square(goal @ z) / squares, -1).argmax())
            order.append(among[best])
            open_places[best] = False
            z -= np.outer(z[:, best], z[:, best] @ z / squares[best])
        return order

    def _advance(self) -> bool:
        """Take terms for as long as one is clear. Whether there was any."""
        before = len(self._basis)
        while len(self._basis) < min(_MOST_TERMS, self._results.freedom / 3):
            fresh = ~np.isin(self._owners, self.entered).all(axis=1)
            scores = self._scores() - 2 * np.log(len(self._columns)) * fresh
            best = int(scores.argmax())
            if scores[best] < _ENTERS or np.mean(self._errors**2) < _EXACT:
                break
            owners = dict.fromkeys(self._owners[best].tolist())
            self.entered += [owner for owner in owners if owner not in self.entered]
            self._take(best)
        return len(self._basis) > before

    def _take(self, term: int) -> None:
        if self._outside[term] <= _NEW:
            return
        new = self._terms[:, term]
        for _ in range(2):
            new = new - (self._basis @ new) @ self._basis
        new /= np.linalg.norm(new)
        self._basis = np.vstack([self._basis, new])
        self._errors = self._errors - (new @ self._errors) * new
        self._outside -= np.square(new @ self._terms)

    def _chi_squares(self) -> Floats:
        errors, terms = self._errors, self._terms
        squares = np.square(errors)
        variance = float(squares.mean()) + _EXACT
        dots = np.array([errors[block] @ terms[block] for block in self._blocks])
        shares = np.square(dots.sum(axis=0)) / self._outside.clip(_NEW) / (variance * len(errors))
        shares = np.where(self._outside > _NEW, np.minimum(shares, 1 - 1e-9), 0)
        repeats = 1 + 2 * autocorrelation(errors, self._memory) @ self._alike
        # A term that is large only where the errors are large rests on few results.
        uneven = np.einsum("n,np,np->p", squares, terms, terms) / variance
        # One whose slope differs from block to block of time rests on few blocks.
        fickle = np.square(dots - dots.sum(axis=0) * self._sizes).sum(axis=0) / variance
        doubt = np.maximum(repeats.clip(1) * uneven.clip(1), fickle)
        freedom = max(self._results.freedom - len(self._basis) - 1, 1)
        found: Floats = -freedom * np.log1p(-shares) / doubt
        return found

    def _scores(self) -> Floats:
        scores: Floats = self._chi_squares() - 2 * np.log(self._chances)
        return scores

    def _p_values(self) -> Floats:
        """For each candidate, the chance that one unrelated to the errors would look as good."""
        least = np.ones(len(self._columns))
        each = erfc(np.sqrt(self._chi_squares() / 2)) * self._chances
        np.minimum.at(least, self._owners[:, 0], each)
        return least

    def _add(self, views: Table, chances: Floats, partners: Rows | None = None) -> None:
        """A term for each candidate."""
        terms = self._results.without_drift(views.astype(np.float32))
        lengths = np.linalg.norm(terms, axis=0)
        terms /= np.where(lengths > 1e-3, lengths, np.inf)
        own = np.arange(len(self._columns))
        outside = np.square(terms).sum(axis=0) - np.square(self._basis @ terms).sum(axis=0)
        owners = np.column_stack([own, own if partners is None else partners])
        self._terms = np.hstack([self._terms, terms])
        self._alike = np.hstack([self._alike, autocorrelation(terms, self._memory)])
        sizes = [np.square(terms[block]).sum(axis=0) for block in self._blocks]
        self._sizes = np.hstack([self._sizes, sizes])
        self._owners = np.vstack([self._owners, owners])
        self._chances = np.append(self._chances, chances)
        self._outside = np.append(self._outside, outside)

    def _add_lags(self) -> None:
        past, columns, lags = self._past, self._columns, self._past.lags
        if len(lags) < 2:
            return
        rows = past.rows_before(self._results.rows, lags)
        errors = self._results.without_drift(self._errors)
        dots = np.array([errors @ past.values.take(at, axis=0) for at in rows[1:]])[:, columns]
        best = 1 + np.abs(dots).argmax(axis=0)
        # Neighbouring lags of a smooth tag are nearly one try: count the angle that they sweep.
        now, earlier = (self._results.without_drift(past.values[at][:, columns]) for at in rows[:2])
        lengths = np.linalg.norm(now, axis=0) * np.linalg.norm(earlier, axis=0) + 1e-20
        angles = np.arccos(((now * earlier).sum(axis=0) / lengths).clip(-1, 1))
        tries = 1 + (len(lags) - 2) * 2 * angles / np.pi
        self._add(past.values[rows[best].T, columns], _LAGGED * tries)

    def _add_products(self) -> None:
        errors = self._results.without_drift(self._errors)
        partners = np.abs((self._now.T * errors) @ self._now).argmax(axis=1)
        chances = np.full(len(partners), _PAIRED * len(partners))
        self._add(self._now * self._now[:, partners], chances, partners)
