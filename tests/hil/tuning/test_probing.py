"""Probing and provisional gains, on generated rigs of every kind. No model is fitted, so these are quick."""

import numpy as np
import pytest

import hil as api
from benchmarks import rig_generator
from benchmarks.tuning import further
from hil.connect import make_link
from hil.loop.session import Session
from hil.loop.stages import StagePlayer
from hil.tuning.bench import TuningBench
from hil.tuning.listening import listen, look, starting_loop
from hil.tuning.probing import probe
from hil.tuning.response import Stretch, fit_response
from hil.tuning.scope import Scope
from hil.tuning.staircase import Staircase
from tests.bench import columns_of

RING_FOR_LONG = (61, 104)  # a pulse that meets its swing from the one before shows the wrong sign


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*RING_FOR_LONG, *range(1000, 1000 + len(rig_generator.KINDS))])
def test_an_unknown_rig_is_led_across_its_references_without_a_trip(seed, tmp_path):
    assert_led_across(rig_generator.draw(seed)[1], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        pytest.param("ball_in_tube", (0, 10, 13), id="it lifts off a stop behind a slow fan"),
        pytest.param("drone_height", (10, 14), id="it lifts off a stop and coasts"),
        pytest.param("speed_counts", (21, 23), id="it comes back to rest beside a limit"),
        pytest.param("winder", (5,), id="it rebounds towards a limit close by"),
        pytest.param("lane", (13, 25), id="a faint leg or softer gains would let a free load go"),
        pytest.param("torsion", (0, 4), id="only the driven end can hold it"),
        pytest.param("two_tanks", (20,), id="a level that nothing holds comes near its limit"),
    ],
)
def test_so_is_one_that_needs_particular_care(name, seeds, tmp_path):
    for seed in seeds:
        assert_led_across(further(name)[0].updated(twin={"seed": seed}), tmp_path / str(seed), seed)


def assert_led_across(rig, folder, seed=0):
    [(output, steps)] = rig.run.schedule.items()
    with Session(rig, make_link(rig, fast=True), persist=True) as session:
        bench = TuningBench(Scope.of(rig), StagePlayer(session, "twin"), [])
        loop = starting_loop(bench.scope)
        look(bench, loop)
        staircase = Staircase(
            bench, probe(bench, listen(bench, loop), lambda _: None), np.random.default_rng(seed)
        )
        staircase.approach()
        with bench.logging_to(folder / "staircase.arrow"):
            for _ in zip(range(14), staircase.sweep(), strict=False):
                pass
    levels, y = [level for _, level in steps], columns_of(folder / "staircase.arrow")[output]
    slack = 0.1 * np.ptp(levels)
    assert y.min() < min(levels) + slack and max(levels) - slack < y.max()


def test_the_rough_model_finds_a_spring_and_its_delay():
    twin = api.Twin(
        api.Rig.from_tables(
            plant={"states": ["y", "v"], "inputs": ["u"], "rate_hz": 200},
            twin={"dynamics": {"y": "v", "v": "-30*u - 2*v - 50*y"}, "dead_time_s": 0.02},
        )
    )
    u, y = np.repeat(np.random.default_rng(0).uniform(-1, 1, 30), 20), []
    for value in u:
        y.append(twin.measure()[0])
        twin.step([value])
    found = fit_response([Stretch(np.array(y), u)], 0.005, 0.3, sign=-1)
    assert (found.gain, found.damping, found.stiffness) == pytest.approx((-30, 2, 50), rel=0.1)
    assert found.delay_s == pytest.approx(0.02, abs=0.006)


def test_a_slow_rig_gets_a_long_enough_experiment_and_a_trip_names_the_cures(tmp_path):
    plant = {"states": ["T"], "inputs": ["power"], "rate_hz": 1}
    rig = api.Rig.from_tables(
        plant=plant, limits={"power": [0, 1], "T": [-1, 50]}, twin={"dynamics": {"T": "power"}}
    )
    assert rig.experiment.duration_s == 1000
    assert rig.updated(experiment={"duration_s": 10}).experiment.duration_s == 10
    with pytest.raises(api.SafetyTrip, match=r"`feedback`.*`soft_limits`"):
        api.acquire(rig, tmp_path / "data.arrow", fast=True)
