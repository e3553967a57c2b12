from dataclasses import replace

import numpy as np
import pytest

from lgcn_runtime.network.growth import AUTO, Recipe, angle_bound, grow
from lgcn_runtime.network.model import sigmoid

POOLS = Recipe(scales=(1.0, 5.0, 25.0))


def problem(rows=300, outputs=1):
    z = np.random.default_rng(0).uniform(-1, 1, (rows, 1))
    return z, np.hstack([np.sin(6 * z), np.abs(z)])[:, :outputs]


def grown(z, targets, seed=0, **options):
    growth = grow(z, targets, rng=np.random.default_rng(seed), **{"max_nodes": 15} | options)
    return growth, sigmoid(z @ growth.weights.T + growth.biases)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("recipe", [AUTO, POOLS, replace(POOLS, refit=False)])
def test_each_unrelaxed_node_meets_the_contraction_bound(recipe, outputs):
    z, targets = problem(outputs=outputs)
    held = 0
    for seed in range(8):
        growth, hidden = grown(z, targets, seed, recipe=recipe, ridge=0)
        energies = [
            np.square(targets - hidden[:, :nodes] @ growth.beta(nodes)).sum(axis=0)
            for nodes in range(len(growth.biases) + 1)
        ]
        for node in 1 + np.flatnonzero(~growth.relaxed):
            assert (energies[node] <= (1 - angle_bound(node)) * energies[node - 1]).all()
            held += 1
        np.testing.assert_allclose(growth.errors, np.array(energies) / len(z), rtol=1e-5)
    assert held > 0


def test_nodes_fitted_to_noise_are_recorded_as_relaxed():
    z, _ = problem()
    growth, _ = grown(z, np.random.default_rng(1).normal(size=(len(z), 1)), recipe=POOLS)
    assert growth.relaxed.tolist() == [True] * 15


def test_the_constraint_does_not_depend_on_the_targets_unit():
    z, targets = problem()
    small, large = (grown(z, targets * unit, recipe=POOLS)[0] for unit in (2.0**-20, 2.0**20))
    assert small.relaxed.tolist() == large.relaxed.tolist()
    np.testing.assert_array_equal(small.weights, large.weights)


def test_beta_is_that_of_weighted_ridge_regression_with_the_starting_columns():
    z, targets = problem(outputs=2)
    weights = np.random.default_rng(1).uniform(0, 3, len(z))
    start, ridges = np.hstack([np.ones_like(z), z, 2 * z]), np.array([0, 0.1, 0.2])
    growth, hidden = grown(
        z, targets, start=start, row_weights=weights, ridge=1e-4, start_ridge=ridges
    )
    basis, share = np.hstack([start, hidden]), weights[:, None] / weights.sum()
    moments = basis.T @ (share * basis) + np.diag(np.append(ridges, [1e-4] * 15))
    np.testing.assert_allclose(growth.beta(), np.linalg.solve(moments, basis.T @ (share * targets)))
    assert (growth.falls >= 0).all()


def test_a_repeated_starting_column_gets_no_weight():
    z, _ = problem()
    growth, _ = grown(z, 3 * z + 1, start=np.hstack([z, z, np.ones_like(z)]), ridge=0)
    np.testing.assert_allclose(growth.beta(), [[3], [0], [1]], atol=1e-12)


def test_growth_stops_at_the_tolerance():
    growth, _ = grown(*problem(), max_nodes=100, tol=0.05)
    assert growth.rmse[-1, 0] <= 0.05 < growth.rmse[-2, 0]


def test_growth_ends_when_no_candidate_adds_anything():
    z = np.repeat([[0.0], [1.0]], 20, axis=0)
    growth, _ = grown(z, np.random.default_rng(0).normal(size=(40, 1)), ridge=0)
    assert len(growth.biases) == 2
    assert np.isfinite(growth.beta()).all()


def test_a_full_shortlist_takes_the_candidate_that_lowers_the_error_most():
    z, targets = problem()
    start = np.hstack([np.ones_like(z), z, z**3])
    exact, plain = replace(AUTO, shortlist=AUTO.pool_size), replace(AUTO, shortlist=0)
    for seed in range(5):
        options = {"start": start, "max_nodes": 1, "ridge": 1e-8}
        best, other = (grown(z, targets, seed, recipe=r, **options)[0] for r in (exact, plain))
        assert best.falls[0, 0] >= other.falls[0, 0]
        foreseen = best.pool_cosines[0].max() * best.errors[0, 0]
        assert best.falls[0, 0] == pytest.approx(foreseen)
