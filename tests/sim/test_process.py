import numpy as np
import pytest

from lgcn_sim.process import SCENARIOS, TAGS, simulate


def test_everyday_variation_has_the_reference_mean_and_spread():
    times, tags, sizes = simulate(72, seed=1)
    assert times[1] == 14
    assert sizes.mean() == pytest.approx(58.9, abs=1.0)
    assert sizes.std() == pytest.approx(2.5, abs=0.5)
    # From one sample to the next the currents hardly move, so their differences are the noise.
    noise = np.diff(tags[:, 3:], axis=0).std(axis=0) / np.sqrt(2)
    assert noise == pytest.approx([tag.noise for tag in TAGS[3:]], rel=0.05)


@pytest.fixture(scope="module")
def normal():
    return simulate(8, seed=0)


# Two hours in, on the same background; wear and ball loss are half way up their ramp by the end.
@pytest.mark.parametrize(
    ("scenario", "least", "most"),
    [
        ("hard-ore", -8.0, -6.0),
        ("wear", -3.0, -1.5),
        ("ball-loss", -2.0, -1.0),
        ("coarse-feed", -2.0, -1.0),
        ("clay", -1.6, -0.7),
        ("density-bias", 0.5, 1.2),
        ("current-offset", 0.0, 0.0),
        ("overload", -14.0, -8.0),
    ],
)
def test_a_scenario_moves_the_size_only_from_its_start(normal, scenario, least, most):
    times, tags, sizes = simulate(8, seed=0, scenario=scenario, scenario_at=7200)
    before, late = times <= 7200, times > 6 * 3600
    assert np.array_equal(tags[before], normal[1][before])
    assert least <= (sizes - normal[2])[late].mean() <= most
    if SCENARIOS[scenario].current_offset:
        assert (tags - normal[1])[late].mean(axis=0) == pytest.approx([0, 0, 0, 0, 2])
