from dataclasses import replace

import numpy as np
import pytest

from lgcn_trainer.evaluate.gains import gains
from lgcn_trainer.report.sentences import gain_sentence, sign_sentence
from tests.support import small_model

FEATURES = np.random.default_rng(0).normal(50, 10, (1000, 4))


def test_the_gains_of_a_known_model_in_words():
    model = replace(small_model(slopes=[0.1, 0.0], history=(60.0,)), delays=(0.0, 300.0))
    model.beta[4] = -25 * 0.21  # b acts only through its one-minute average
    b, a = gains(model, FEATURES, model.outputs(FEATURES)[:, 0], 0)
    (target,) = model.targets
    words = gain_sentence(replace(b, unit="t/h"), target)
    assert words == "+1 t/h of b: −0.21 points of PS, after about 6 minutes"
    assert (
        gain_sentence(replace(a, unit="%"), target) == "+1 point of a: +0.1 points of PS, at once"
    )
    assert gain_sentence(replace(a, swing=800), target).startswith("+1000 of a: +100 points")
    assert sign_sentence(b, timed=True) == "its sign holds in all 5 periods"
    assert np.diff(b.response) / np.diff(b.levels) == pytest.approx(-0.21)


def test_a_sign_that_the_data_reverse_for_a_time_is_reported():
    model = small_model(slopes=[0.1, 0.3], history=(60.0,))
    values = model.outputs(FEATURES)[:, 0]
    values[:400] -= 0.2 * (FEATURES[:400, 0] - 50)
    b, a = gains(model, FEATURES, values, 0)
    assert (sign_sentence(a, timed=True), b.agreeing) == (
        "its sign holds in only 3 of 5 periods",
        5,
    )
