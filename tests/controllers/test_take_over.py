"""Starts from hidden states that the law cannot know, on a tank that is fed through an unseen one."""

import functools

import numpy as np
import pytest

from benchmarks.claims.true_loop import TruePlant, run_whole
from controllers.law.compiled import CompiledLaw
from controllers.model.lags import LagBank
from controllers.model.system import System
from tests.controllers import laws

LIMITS, WITHOUT = {"u": (0.0, 30.0)}, ("start", "feedforward", "catch_up")


@functools.cache
def tanks():
    system = System(("h",), ("u",), 10.0, limits=LIMITS)
    covered, lags = {"h": (8.0, 20.0), "u": (0.0, 30.0)}, LagBank((0.2,), ("h", "u"))
    return laws.controller_for(
        system, [[-0.1, 0, 0, 0.1]], covered, {"h": 15.0}, 0.3, lags=lags, excited_band_hz=(0.005, 0.07)
    )


def level(lower, upper, optional=None, leak=0.0):
    plant = TruePlant(np.array([[-0.1 - leak, 0.1], [0, -0.2]]), np.array([[0], [0.2]]), hidden=1)
    law, start = CompiledLaw(tanks().law_spec(), LIMITS, optional=optional), np.array([[lower], [upper]])
    ticking, references = np.ones((1500, 1), dtype=bool), np.full((1500, 1, 1), 15.0)
    return run_whole([law], plant, 0.1, start, np.zeros((1, 1)), ticking, references)[0][:, 0, 0]


@pytest.mark.parametrize(("lower", "upper"), [(14.0, 14.0), (13.0, 0.0), (12.0, 24.0)])
def test_a_start_does_not_overshoot_whether_the_unseen_tank_is_level_empty_or_full(lower, upper):
    def overshoot(optional):
        return (level(lower, upper, optional).max() - 15) / (15 - lower)

    assert overshoot(None) < 0.2 < overshoot(WITHOUT)


def test_a_tank_that_is_taken_over_at_its_reference_stays_there():
    assert np.abs(level(15.0, 15.0) - 15).max() < 1e-6


@pytest.mark.parametrize("leak", [-0.03, 0.03])
def test_the_integrator_still_takes_up_a_load(leak):
    assert level(0.0, 0.0, leak=leak)[-1] == pytest.approx(15, abs=0.01)
