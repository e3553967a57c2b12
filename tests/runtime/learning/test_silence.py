import numpy as np
import pytest

from lgcn_runtime.learning.silence import DriftRate

HOUR, DAY = 3600.0, 86400.0


def silence_after(errors, every=2 * HOUR, noise=0.2):
    rate = DriftRate()
    for count, error in enumerate(errors):
        rate.update(count * every, count * every + 60, error)
    return rate.silence(noise)


def unseen(silence, days):
    return silence.deviation(silence.latest + days * DAY)


@pytest.mark.parametrize(("scatter", "jump"), [(0.2, 0.0), (1.5, 0.0), (0.2, 8.0)])
def test_noise_and_a_single_jump_are_hardly_ever_taken_for_drift(scatter, jump):
    rng, drifting = np.random.default_rng(0), 0
    for count in rng.integers(8, 300, 100):
        errors = rng.normal(0, scatter, count) + jump * (np.arange(count) > rng.integers(count))
        drifting += unseen(silence_after(errors.tolist()), 7) > scatter
    assert drifting <= 8


@pytest.mark.parametrize(
    ("every", "count", "scatter"), [(DAY, 10, 0.2), (8 * HOUR, 60, 1.2), (60.0, 5000, 0.2)]
)
def test_a_trend_is_carried_on_at_its_rate(every, count, scatter):
    noise = np.random.default_rng(0).normal(0, scatter, count)
    silence = silence_after((1.4 * every / DAY * np.arange(count) + noise).tolist(), every)
    assert unseen(silence, 42) == pytest.approx(1.4 * 42, rel=0.25)
    assert silence.deviation(silence.latest + every) == 0


def test_a_new_state_goes_by_the_pace_of_the_old_one_until_it_has_seen_as_much():
    old = silence_after((0.1 * np.arange(60)).tolist())
    assert unseen(silence_after([0.0] * 3).after(old), 42) == unseen(old, 42) > 40
    assert unseen(silence_after([0.0] * 60).after(old), 42) == 0
