"""The guard stops a broken rig in `acquire` and `run`, rides through a glitch, and spares a sound rig."""

import math
from pathlib import Path

import numpy as np
import pytest

import hil as api
from benchmarks.faults import Mishap, befalling, run_with, true_ranges
from tests.tuned_rigs import holding, tuned

pytestmark = pytest.mark.slow

CASES = Path(__file__).parents[2] / "cases" / "broken_in_tuning"


@pytest.mark.parametrize(
    ("name", "mishap", "within_s", "cause"),
    [
        ("heater", Mishap("unplugged sensor"), 130, "sensor of T is stuck or unplugged"),
        ("heater", Mishap("dead actuator"), 130, "actuator is dead"),
        ("heater", Mishap("unplugged sensor", 100), 2, "T jumped from .* to 0"),
        ("heater", Mishap("stuck sensor", 60), 40, "T has been exactly"),
        ("motor", Mishap("stuck sensor"), 8, "sensor of theta is stuck"),
        ("motor", Mishap("stuck sensor", 3), 4, "sensor of theta is stuck"),
    ],
)
def test_an_experiment_on_a_broken_rig_trips(name, mishap, within_s, cause, tmp_path):
    rig = api.load_rig(CASES / f"{name}.toml").updated(limits={"theta": None})
    with befalling(rig, rig.design.track, mishap) as harm, pytest.raises(api.SafetyTrip, match=cause):
        api.acquire(rig, tmp_path / "data.arrow", fast=True)
    assert harm["driven_s"] < mishap.at_s + within_s
    assert api.read_log(tmp_path / "data.arrow").columns[f"{rig.plant.inputs[0]}_cmd"][-1] == 0


@pytest.mark.parametrize("seed", range(3))
def test_noise_does_not_pass_for_an_answer_however_many_samples_it_has(seed, tmp_path):
    rig = api.Rig.from_tables(
        plant={"states": ["y"], "inputs": ["u"], "rate_hz": 5000},
        limits={"u": [0, 1]},
        experiment={"duration_s": 60, "amplitude": 0},
        twin={"dynamics": {"y": "0*u"}, "noise": {"y": 0.01}, "substeps": 1},
    )
    with pytest.raises(api.SafetyTrip, match="y hardly moved"):
        api.acquire(rig, tmp_path / "data.arrow", fast=True, seed=seed)
    assert api.read_log(tmp_path / "data.arrow").columns["t"][-1] < 22  # 10 s at full drive


@pytest.mark.parametrize("signal", ["multisine", "prbs", "chirp", "steps"])
@pytest.mark.parametrize(
    "twin",
    [
        {"dynamics": {"y": "(u - y)/0.004"}, "dead_time_s": 0.1, "noise": {"y": 0.001}},
        {"dynamics": {"y": "(u - y)/0.004"}},
        {"dynamics": {"y": "(u + (abs(u-0.3) - abs(u+0.3))/2 - y)/0.1"}, "quantisation": {"y": 0.01}},
    ],
    ids=["it steps late", "it steps with no noise", "a wide dead zone and a coarse sensor"],
)
def test_a_healthy_experiment_is_logged_as_it_was(signal, twin, tmp_path):
    rig = api.Rig.from_tables(
        plant={"states": ["y"], "inputs": ["u"], "rate_hz": 100},
        limits={"u": [-1, 1], "y": [-1.2, 1.2]},
        experiment={"signal": signal, "duration_s": 60, "amplitude": 1},
        twin=twin,
    )
    assert api.acquire(rig, tmp_path / "data.arrow", fast=True).loop.warnings == ()


def test_a_noisy_sensor_that_goes_still_at_its_reference_trips():
    rig, controller = tuned("heater")
    outcome = run_with(
        holding(rig, T=200.0), controller, Mishap("wild samples", 600, time_s=1e9, value=200), 3000
    )
    assert "stuck" in outcome.trip and outcome.end_s < 660


@pytest.mark.parametrize("per_s", [-0.02, -0.1])
def test_a_drifting_sensor_is_warned_of_and_trips_within_the_limits(per_s):
    rig, controller = tuned("heater")
    outcome = run_with(holding(rig, T=200.0), controller, Mishap("drifting sensor", 600, value=per_s), 9000)
    assert "sensor of T is drifting" in outcome.trip and outcome.true_ranges["T"][1] < 280
    assert (
        600 < next(each["t"] for each in outcome.warnings if "crept" in each["message"]) < outcome.end_s - 60
    )


@pytest.mark.parametrize("value", [math.nan, 0.0, 250.0, 1e6])
def test_one_wild_sample_changes_nothing_and_a_run_of_them_trips(value, tmp_path):
    rig, controller = tuned("heater")
    rig = holding(rig, T=200.0)
    with befalling(rig, controller.track, Mishap("wild samples", 600, time_s=0.4, value=value)) as harm:
        result = api.run(rig, controller, tmp_path / "run.arrow", duration_s=700, fast=True)
    assert "1 wild sample of T was ridden through" in result.summary()
    assert np.array(true_ranges(rig, harm)["T"]) == pytest.approx(200, abs=0.5)
    outcome = run_with(rig, controller, Mishap("wild samples", 600, time_s=5, value=value), 700)
    assert "sensor" in outcome.trip and outcome.end_s < 601
