import numpy as np
from scipy import stats

from lgcn_runtime.network.draws import PythonDraws


def test_each_kind_of_draw_has_its_distribution():
    draws = PythonDraws("seed")
    assert stats.kstest(draws.standard_normal((100, 200)).ravel(), "norm").pvalue > 0.01
    assert stats.kstest(draws.uniform(-2, 3, (20000,)), "uniform", (-2, 5)).pvalue > 0.01
    counts = np.bincount(draws.integers(2, 7, (20000,)))
    assert counts[:2].tolist() == [0, 0]
    assert len(counts) == 7
    assert stats.chisquare(counts[2:]).pvalue > 0.01


def test_the_seed_alone_decides_the_draws():
    one, same, other = (PythonDraws(seed).uniform(0, 1, (5,)) for seed in "aab")
    assert (one == same).all()
    assert (one != other).all()
