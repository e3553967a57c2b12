"""Which of the candidates a model uses.

By default it keeps all that plausibly matter, since a device can learn only on those: the tags that
say something about a target, and the tags that move with them. The bar rises with the share of
candidates that say nothing. One weak tag beside four strong ones stays, and one of thirty does not
(the step-down rule of Gavrilov, Benjamini and Sarkar).
"""

from collections.abc import Collection
from itertools import chain, zip_longest

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_trainer.base.dataset import Mask
from lgcn_trainer.base.linear import Regressions, clearly_lower
from lgcn_trainer.prepare.evidence import Evidence
from lgcn_trainer.prepare.features import Rows
from lgcn_trainer.prepare.past import Past, Results, Table, autocorrelation

_RESULTS = 3000  # of each target, at most
_FALSE_SHARE = 0.15  # of the inputs kept, that may be there by chance
# Fewer results cannot show that a tag says nothing, so a handful of tags are all kept.
_TELLING_RESULTS, _HANDFUL = 500, 8
_FAINT_GAIN, _FAINT_EVIDENCE = 0.005, 1.5  # of the RMSE, and its standard errors
_MOST_FAINT = 128
# With more than this share of a target's moves unexplained, a tag's silence proves little. Then
# only those are dropped that move with no other tag either.
_UNCLEAR = 0.5
_UPSET = 1.5  # times the size that four in five of a tag's moves stay within
_MEMORY = 20  # rows over which moves may be alike
_LINKED = 5.0  # χ², beyond what the best of all pairs has by chance
_ROWS_KEPT = 0.8  # inputs that add nothing clear may cost the rest of the results by their gaps


def choose_inputs(past: Past, barred: Collection[int], most: int) -> list[int]:
    """At most `most` columns, the most useful first. None is `barred`, unless all are."""
    targets = past.results(_RESULTS)
    labelled = np.unique(np.concatenate([np.zeros(1, np.intp), *(r.rows for r in targets)]))
    present = past.present[labelled]
    fit = past.values.any(axis=0) & (present.mean(axis=0) >= present.mean(axis=0).max() / 2)
    allowed = fit & ~np.isin(np.arange(len(fit)), list(barred))
    columns = np.flatnonzero(allowed if allowed.any() else fit if fit.any() else ~fit)
    links = _links(past.moves(_RESULTS)[:, columns], 0 if past.times is None else _MEMORY)
    clear, others = [], []
    for results in targets:
        evidence = Evidence(past, results, columns)
        kept = _plausible(evidence.p_values, evidence.entered)
        sure = [p for p in kept if evidence.p_values[p] < _FALSE_SHARE / len(columns) / 4]
        if evidence.unexplained > _UNCLEAR:
            sure = np.flatnonzero(links.sum(axis=0) > 1).tolist()
        kept = list(dict.fromkeys(kept + _companions(links, sure)))
        if not kept or (len(results.rows) < _TELLING_RESULTS and len(columns) <= _HANDFUL):
            kept = list(range(len(columns)))
        kept = _with_faint(evidence, kept, results)
        order = evidence.ranking(kept, most)
        clear.append(order[: len(evidence.entered)])
        others.append(order[len(evidence.entered) :])
    first = columns[_in_turn(clear)].tolist()
    rest = [c for c in columns[_in_turn(others) if targets else slice(None)] if c not in first]
    whole = present[:, first].all(axis=1)
    chosen, enough = list(first), _ROWS_KEPT * np.count_nonzero(whole)
    for column in rest:
        if not chosen or np.count_nonzero(whole & present[:, column]) >= enough:
            whole &= present[:, column]
            chosen.append(int(column))
    return chosen[:most]


def _plausible(p_values: Floats, entered: list[int]) -> list[int]:
    kept, count = list(entered), len(p_values)
    for place in np.argsort(p_values, kind="stable").tolist():
        if place not in entered:
            expected = _FALSE_SHARE * (len(kept) + 1)
            if p_values[place] > expected / (count - len(kept) + expected):
                break
            kept.append(place)
    return kept


def _links(moves: Table, memory: int) -> Mask:
    """(candidates, candidates): whether the two clearly move together."""
    # Upsets would else outweigh the everyday moves, and leave too few rows to judge by.
    reach = _UPSET * np.quantile(np.abs(moves), 0.8, axis=0)
    moves = moves.clip(-reach, reach)
    moves /= np.linalg.norm(moves, axis=0) + 1e-20
    alike = autocorrelation(moves, min(memory, len(moves) // 30))
    doubt = (1 + 2 * alike.T @ alike).clip(1)
    doubt *= (len(moves) * np.square(moves).T @ np.square(moves)).clip(1)
    scores = len(moves) * np.square(moves.T @ moves) / doubt
    np.fill_diagonal(scores, np.inf)
    return np.asarray(scores - 2 * np.log(scores.size) >= _LINKED)


def _companions(links: Mask, of: list[int]) -> list[int]:
    """The candidates that move with one of these, or with those in turn: their process."""
    found = np.isin(np.arange(len(links)), of)
    while (more := links[found].any(axis=0) & ~found).any():
        found |= more
    return np.flatnonzero(found).tolist()


def _with_faint(evidence: Evidence, kept: list[int], results: Results) -> list[int]:
    """With the other candidates too, if together they help where none does alone."""
    rest = [place for place in range(len(evidence.p_values)) if place not in kept]
    if not 0 < len(rest) <= _MOST_FAINT - len(kept):
        return kept
    z = evidence.moves(kept + rest)
    regressions = Regressions(z, results.moves, np.ones(len(z)))
    every, few = (regressions.best(np.arange(n)).errors ** 2 for n in (z.shape[1], len(kept)))
    return kept + rest if clearly_lower(every, few, _FAINT_GAIN, _FAINT_EVIDENCE) else kept


def _in_turn(orders: list[list[int]]) -> Rows:
    """Each target's first, then each one's second, and so on, with none twice."""
    merged = chain.from_iterable(zip_longest(*orders))
    return np.array([place for place in dict.fromkeys(merged) if place is not None], np.intp)
