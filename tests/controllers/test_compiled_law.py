import dataclasses
import math

import numpy as np
import pytest

from controllers.law.compiled import CompiledLaw
from controllers.law.spec import Law

PID = Law(
    states=("p", "v"),
    inputs=("u",),
    K=np.array([[-2.0, -0.5, -3.0, 0.7]]),
    offset=np.array([0.25]),
    dictionary=("sin(p)",),
    track={"p": 1.0},
    derivative_of={"v": "p"},
    velocity_filter_hz=10.0,
)


def test_static_law_and_integrator():
    law = CompiledLaw(PID, {})
    first = -2 * 0.2 - 0.5 * 0.1 + 0.7 * math.sin(0.2) + 0.25
    assert law.step([0.2, 0.1], 0.01) == pytest.approx([first])
    assert law.step([0.2, 0.1], 0.03) == pytest.approx([first - 3 * 0.01 * -0.8])
    assert law.integrals == pytest.approx([0.04 * -0.8])


def test_integrator_holds_while_it_would_wind_up_and_unwinds_at_once():
    law = CompiledLaw(PID, {"u": (-1, 1)})
    for _ in range(2000):
        u = law.step([0.0, 0.0], 0.01)
    assert u == [1.0]
    assert law.integrals[0] == pytest.approx(-0.25, abs=0.011)
    held = law.integrals[0]
    assert law.step([1.5, -20.0], 0.01) == [1.0]  # still clipped, but the error now pulls back
    assert law.integrals[0] == pytest.approx(held + 0.005)


def test_dynamic_law_integrates_and_clips_its_input():
    spec = Law(("x",), ("u",), np.array([[1.0, -2.0, 0.5]]), np.zeros(1), ("x*u",), dynamic=True)
    law = CompiledLaw(spec, {"u": (-0.5, 0.5)})
    assert law.step([2.0], 0.1) == pytest.approx([0.2])
    assert law.step([2.0], 0.1) == pytest.approx([0.2 + 0.1 * (2 - 0.4 + 0.2)])
    for _ in range(50):
        law.step([2.0], 0.1)
    assert law.step([-2.0], 0.1) == pytest.approx([0.5 + 0.1 * (-2 - 1 - 0.5)])


def test_estimated_velocity_follows_a_ramp_with_the_filter_lag():
    law = CompiledLaw(PID, {}, estimated=("v",))
    dt_s, tau_s = 1e-3, 1 / (20 * math.pi)
    for tick in range(11):
        law.step([5.0 + 3.0 * tick * dt_s, math.nan], dt_s)
    assert law.signals[1] == pytest.approx(3.0 * (1 - (tau_s / (tau_s + dt_s)) ** 10))


def test_chained_estimates_give_an_acceleration():
    spec = Law(
        ("a", "v", "p"),
        ("u",),
        np.zeros((1, 3)),
        np.zeros(1),
        derivative_of={"a": "v", "v": "p"},
        velocity_filter_hz=50.0,
    )
    law = CompiledLaw(spec, {}, estimated=("a", "v"))
    for tick in range(300):
        law.step([0, 0, 2.0 * (tick * 1e-3) ** 2], 1e-3)
    assert law.signals[0] == pytest.approx(4.0)


def test_a_non_finite_output_is_reported_and_not_clipped_into_range():
    law = CompiledLaw(dataclasses.replace(PID, dictionary=("log(p)",)), {"u": (-1, 1)})
    for p in (-1.0, 0.0):
        with pytest.raises(FloatingPointError):
            law.step([p, 0.0], 0.01)


def test_new_gains_and_names_reuse_the_compiled_function():
    renamed = Law(("a", "b"), ("w",), 2 * PID.K, PID.offset, ("sin(a)",), {"a": 0.0})
    assert CompiledLaw(renamed, {}).address == CompiledLaw(PID, {}).address
