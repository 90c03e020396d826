"""The plan under missed and uneven ticks, and the campaign's judge of the whole law."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hil
from benchmarks.claims.campaign import judge_of
from benchmarks.claims.judge import ticks_of
from benchmarks.claims.true_loop import TruePlant, run_whole
from controllers.law.blocks.catch_up import MOST_STEPS
from controllers.law.compiled import CompiledLaw
from tests.controllers import laws

CASE = Path(__file__).parents[1] / "cases" / "missed_ticks" / "rig.toml"
AT_REST = {"servo": [0.0, 0.0], "boost": [1.0, 17.0]}


def plan_after(name, gaps):
    """The plan's states after ticks that are `gaps` periods apart, with nothing that reads the rig."""
    controller = getattr(laws, name)()
    law = replace(controller.law_spec(), region={}, max_speed=dict.fromkeys(controller.track, 20.0))
    compiled = CompiledLaw(law, {}, controller.plant.unmeasured, optional=("feedforward", "catch_up"))
    period_s = 1 / controller.system.rate_hz
    compiled.step(AT_REST[name], period_s)
    for gap in gaps:
        compiled.step(AT_REST[name], gap * period_s)
    return np.concatenate([compiled[f"plan_{state}"] for state in ("setpoint", "deviation", "output")])


@pytest.mark.parametrize("name", AT_REST)
def test_the_plan_is_where_it_would_be_with_no_tick_missed(name):
    steady = plan_after(name, [1] * 30)
    assert np.abs(steady - plan_after(name, [1] * 29)).max() > 1e-4
    assert plan_after(name, [2, 1, 11, 3, 13]) == pytest.approx(steady, rel=1e-9, abs=1e-9)


def test_a_new_reference_does_not_act_in_the_ticks_that_were_missed_before_it():
    controller = laws.servo()
    law = replace(controller.law_spec(), track={"theta": 0.0})
    late, prompt = (CompiledLaw(law, controller.system.limits, ("omega",)) for _ in range(2))
    for each in (late, prompt):
        each.step([0, 0], 0.002)
        each.references[:] = 1.0
    assert late.step([0, 0], 0.02) == pytest.approx(prompt.step([0, 0], 0.002), rel=0.01)


def test_through_most_of_a_long_gap_the_plan_stands_still():
    assert plan_after("servo", [1e9, 1]) == pytest.approx(plan_after("servo", [1] * (MOST_STEPS + 2)))


@pytest.mark.parametrize("gaps", [[1.4] * 25, [0.5] * 70, [0.8, 1.2] * 17 + [1]])
def test_the_plan_keeps_time_through_ticks_of_any_length(gaps):
    early, late = (plan_after("servo", [1] * count)[:2].sum() for count in (34, 36))
    assert early < plan_after("servo", gaps)[:2].sum() < late


@pytest.mark.slow
def test_a_fast_actuator_comes_to_rest_under_every_number_of_missed_ticks_that_is_proved(tmp_path):
    hil.acquire(CASE, tmp_path / "log.arrow", fast=True)
    controller = hil.synth(CASE, tmp_path / "log.arrow").controller
    gaps = [[gap] for gap in range(2, controller.margins.missed_ticks + 2)]
    assert controller.margins.proved and len(gaps) >= 5

    plant = TruePlant(np.array([[-1, 1, 0], [0, 0, 1], [0, -8100, -48.6]]), np.array([[0], [0], [8100.0]]))
    law, count = CompiledLaw(controller.law_spec(), controller.system.limits), len(gaps)
    start, references = np.zeros((4, count)), np.full((2000, count, 1), 0.5)
    copies = [law.copy() for _ in gaps]
    x, u, _ = run_whole(copies, plant, 0.01, start[:3], start[3:], ticks_of(gaps, 2000), references)
    assert np.abs(x[-200:, 0] - 0.5).max() < 1e-3 and np.abs(u[-200:] - 0.5).max() < 1e-3


@pytest.mark.slow
def test_the_campaign_refutes_the_missed_ticks_of_a_plan_that_does_not_catch_up():
    assert judge_of(13).whole_law() == {"whole_law": True, "whole_law_with_missed_ticks": True}
    lacking = judge_of(13, without=["catch_up"])
    assert lacking.whole_law() == {"whole_law": True, "whole_law_with_missed_ticks": False}
