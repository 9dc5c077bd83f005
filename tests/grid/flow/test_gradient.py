from dataclasses import replace

import numpy as np
import pytest

from tests.support import CASE
from vvcd.grid.loading import Loading
from vvcd.grid.network import Network
from vvcd.grid.opendss.importer import load_feeder
from vvcd.grid.sensitivity import linearise

MIXED = """
Redirect "{case}"
BatchEdit Load.l8[0-3].* model=2
BatchEdit Load.l84.* model=5
BatchEdit Load.l89.* model=4 cvrwatts=0.8 cvrvars=3
New Load.delta bus1=834 conn=delta kv=24.9 kw=90 kvar=40 model=1 vminpu=0.7 vmaxpu=1.2
New PVSystem.three bus1=858 kv=24.9 pmpp=90 kva=120 vminpu=0.7 vmaxpu=1.2
New Capacitor.bank bus1=844 kv=24.9 kvar=300
"""


@pytest.fixture(scope="module", params=["paper", "mixed loads"])
def network(request, tmp_path_factory):
    path = CASE / "feeder.dss"
    if request.param != "paper":
        text, path = MIXED.format(case=path), tmp_path_factory.mktemp("mixed") / "mixed.dss"
        path.write_text(text)
    return Network(load_feeder(path))


def shifted(network):
    """Away from the positions that were factorised, so that the low-rank update takes part."""
    positions = network.typical.positions + np.where(network.is_capacitor, -1, 2)
    point = replace(network.typical, positions=positions)
    return point, network.flow.solve(point, tolerance_pu=1e-11)


def differences(network, point, function, step_kvar=0.5):
    nudges = network.spread(1j * step_kvar * np.eye(len(network.peak_kw)))
    ends = [replace(point, power_kva=point.power_kva + way * nudges) for way in (-1, 1)]
    more, less = (function(end, network.flow.solve(end, tolerance_pu=1e-11)) for end in ends)
    return (more - less) / (2 * step_kvar)


@pytest.mark.parametrize("objective", ["loss", "energy"])
def test_the_objective_gradient_agrees_with_finite_differences(network, objective):
    point, volts = shifted(network)
    flow = network.flow
    adjoint = network.gather(flow.objective_gradient(point, volts, objective))
    expected = differences(network, point, lambda p, v: flow.objective_kw(p, v, objective))
    np.testing.assert_allclose(adjoint, expected, atol=2e-4 * np.abs(expected).max())


def test_the_voltage_gradient_agrees_with_finite_differences(network):
    point, volts = shifted(network)
    weights = np.random.default_rng(1).normal(size=len(volts))
    adjoint = network.gather(network.flow.voltage_gradient(point, volts, weights))
    expected = differences(network, point, lambda _, v: np.abs(v) @ weights)
    np.testing.assert_allclose(adjoint, expected, atol=2e-4 * np.abs(expected).max())


def test_the_quadratic_model_predicts_a_large_change(network):
    point, volts = shifted(network)
    flow, kvar = network.flow, 0.1 * network.rating_kva
    model = linearise(network, Loading(network), point, volts, np.eye(len(kvar)))
    by_kvar = slice(len(kvar))
    gradient = network.gather(flow.objective_gradient(point, volts, "loss"))
    after = replace(point, power_kva=point.power_kva - network.spread(1j * kvar))
    solved = flow.solve(after)
    rise_pu = np.abs(solved) - np.abs(volts)
    np.testing.assert_allclose(kvar @ model.voltage[by_kvar], rise_pu, atol=0.05 * rise_pu.max())
    change_kw = flow.loss_kw(solved, point.positions) - flow.loss_kw(volts, point.positions)
    curvature = model.curvature[by_kvar, by_kvar]
    assert kvar @ (gradient + curvature @ kvar / 2) == pytest.approx(change_kw, rel=0.08)
