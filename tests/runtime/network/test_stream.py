from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.network.delays import RESOLUTION, DelayLine
from lgcn_runtime.network.stream import FeatureStream, frame_of, lead_time, settling_time
from tests.support import small_model

MODEL = replace(small_model(("a", "b", "c"), history=(20.0,)), delays=(300.0, 0.0, 0.5))
STEPS = st.lists(st.sampled_from([0, 0.01, 0.7, 14, 150, 3600, 1e7]), min_size=1, max_size=60)


def remembered(times, values, delay, spacing):
    """The rule of docs/model-file.md, a row at a time."""
    kept = []
    for time, value in zip(times, values, strict=True):
        points = [*kept, (time, value)] if not kept or time > kept[-1][0] else kept
        if not kept or time >= kept[-1][0] + spacing:
            kept = points
        yield np.interp(time - delay, *zip(*points, strict=True))


@given(STEPS, st.lists(st.integers(0, 60), max_size=8))
def test_dead_times_follow_the_rule_in_any_pieces(steps, cuts):
    elapsed = np.array([0, *steps], float)
    rows, times = np.random.default_rng(0).uniform(0, 100, (len(elapsed), 3)), elapsed.cumsum()
    whole, stream = MODEL.features(rows, times), FeatureStream(MODEL)
    pieces = zip(np.split(elapsed, sorted(cuts)), np.split(rows, sorted(cuts)), strict=True)
    np.testing.assert_allclose(np.vstack([stream.feed(*p) for p in pieces]), whole, atol=1e-3)
    np.testing.assert_array_equal(whole[:, 1], rows[:, 1])
    for column in (0, 2):
        expected = remembered(times, rows[:, column], MODEL.delays[column], 300 / RESOLUTION)
        np.testing.assert_allclose(whole[:, column], list(expected), atol=1e-3)


def test_on_an_even_grid_a_dead_time_is_a_shift():
    rows = np.random.default_rng(0).uniform(0, 100, (50, 3))
    features = MODEL.features(rows, 1.7e9 + 60 * np.arange(50))
    np.testing.assert_array_equal(features[:, 0], np.r_[[rows[0, 0]] * 5, rows[:-5, 0]])


def test_fast_scans_take_bounded_memory_and_keep_the_dead_time():
    line = DelayLine([3600.0])
    for times in np.split(np.arange(200_000) * 0.05, 100):
        delayed = line.feed(np.full(len(times), 0.05), times[:, None])
        assert len(line) <= RESOLUTION + 2
        np.testing.assert_allclose(delayed[:, 0], np.maximum(times - 3600, 0), atol=1e-6)


def test_a_new_stream_agrees_after_the_lead_time():
    rows, elapsed = np.random.default_rng(0).uniform(0, 100, (200, 3)), np.full(200, 10.0)
    count = int(lead_time(MODEL) / 10) + 1
    late = FeatureStream(MODEL).feed(elapsed[-count:], rows[-count:])[-1]
    np.testing.assert_allclose(late, FeatureStream(MODEL).feed(elapsed, rows)[-1], atol=1e-3)
    assert settling_time(MODEL) == 320


def test_dead_times_are_part_of_the_frame_only_where_there_are_any():
    assert frame_of(replace(MODEL, delays=(0.0, 0.0, 0.0))) == "(['a', 'b', 'c'], [20.0])"
    assert frame_of(MODEL) == "(['a', 'b', 'c'], [20.0], [300.0, 0.0, 0.5])"
