"""An angle that wraps and has no limits goes the short way round, on the twin's true pendulum."""

import math
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import hil as api
from hil.logs.reading import read_log
from hil.loop.free_angles import free_angles

pytestmark = pytest.mark.slow

CASE = (Path(__file__).parents[2] / "cases/wrapping_angle/rig.toml").read_text()
EXPERIMENT = "[experiment]\namplitude = 2.5\nband_hz = [0.2, 5]\nduration_s = 15\n"


def rig_for(start=0.0, region=(-3.5, 3.5), limits="", pull=""):
    design = (
        f'[design]\ndictionary = ["sin(theta)"]\nregion = {{ theta = {list(region)} }}\ntuning = "balanced"\n'
    )
    text = CASE.replace("[design]\n", f"{limits}\n{design}").replace("+ 3*u", f"+ 3*u {pull}")
    return api.Rig.from_text(f"{text}initial = {{ theta = {start} }}\n{EXPERIMENT}")


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    path = tmp_path_factory.mktemp("angle") / "log.arrow"
    api.acquire(rig_for(), path, link="twin", fast=True)
    return path


@pytest.fixture(scope="module")
def whole(log):
    return api.synth(rig_for(), log).controller


@pytest.fixture(scope="module")
def half(log):
    return api.synth(rig_for(region=(-0.5, 3.8)), log).controller


@pytest.fixture
def follow(tmp_path):
    def run(controller, start, reference, repeat_s=None, **rig):
        path = tmp_path / "run.arrow"
        asked = {"references": {"theta": reference}, "repeat_s": repeat_s, "duration_s": 8}
        result = api.run(rig_for(start, **rig), controller, path, link="twin", fast=True, **asked)
        theta = read_log(path).columns["theta"]
        assert np.abs(np.diff(theta)).max() < 0.2
        return theta[-1] - theta[0], np.ptp(theta), result

    return run


@pytest.mark.parametrize("gains", ["whole", "half"])
@pytest.mark.parametrize(
    ("start", "reference", "move"),
    [
        (-3.1, math.pi, 3.1 - math.pi),
        (3.0, [(0, 3), (2, -3)], math.tau - 6),
        (3.0, "3*sign(4.001 - t)", math.tau - 6),
        (3.0, {"ramp": [(0, 3), (2, 3), (2, -3)]}, math.tau - 6),
    ],
)
def test_the_short_way_is_taken(request, follow, gains, start, reference, move):
    moved, travel, result = follow(request.getfixturevalue(gains), start, reference)
    assert moved == pytest.approx(move, abs=0.02)
    assert travel < 1.5 * abs(move) + 0.1
    assert result.tracking["theta"].max_error < 1.1 * abs(move) + 0.05
    assert not [text for text in result.warnings if "region" in text or "long way" in text]


@pytest.mark.parametrize(
    ("reference", "repeat_s", "move"),
    [
        ({"ramp": [(0, 0), (4, 19)]}, None, 19),
        ("13*tanh(t/1.5)", None, 13),
        ({"ramp": [(0, 0), (4, math.tau)]}, 4, 2 * math.tau),
        ([(0, 0), (1, 2), (2, -2.2), (3, 0), (4, 2)], None, math.tau + 2),
    ],
)
def test_turns_that_are_asked_for_are_made(follow, whole, reference, repeat_s, move):
    assert follow(whole, 0.0, reference, repeat_s)[0] == pytest.approx(move, abs=0.15)


def test_a_start_inside_the_region_stays_inside_it(follow, half):
    assert follow(half, -0.2, math.pi)[0] == pytest.approx(math.pi + 0.2, abs=0.02)


def test_the_short_way_never_leaves_a_region_that_the_long_way_keeps_to(follow, half):
    moved, _, result = follow(half, 3.4, [(0, 3.4), (2, 0)])
    assert moved == pytest.approx(-3.4, abs=0.02)
    assert any("long way round from 3.4 to 0" in text for text in result.warnings)


def test_limits_make_turns_count(follow, whole):
    moved, _, _ = follow(whole, 3.0, [(0, 3), (2, -3)], limits="theta = [-4, 4]")
    assert moved == pytest.approx(-6, abs=0.02)


def test_a_spring_makes_turns_count(follow, whole, tmp_path):
    rig = rig_for(pull="- 2*theta")
    api.acquire(rig, tmp_path / "log.arrow", link="twin", fast=True)
    sprung = api.synth(rig, tmp_path / "log.arrow").controller
    assert free_angles(rig, whole)["theta"].periodic and not free_angles(rig, sprung)["theta"].periodic
    assert follow(sprung, 3.0, [(0, 3), (2, -3)], pull="- 2*theta")[0] == pytest.approx(-6, abs=0.02)


def test_a_step_that_counts_turns_is_warned_of(follow, whole):
    _, travel, result = follow(whole, 0.0, 2 * math.tau)
    assert travel < 0.1 and "makes no whole turns" in result.warnings[-1]


def test_the_daemon_keeps_the_turns_across_sets_and_deployments(whole, ipc, tmp_path):
    ready = threading.Event()
    options = {"address": ipc, "link": "twin", "folder": tmp_path, "feed": None}
    options["ready"] = lambda _: ready.set()
    thread = threading.Thread(target=api.run_daemon, args=(rig_for(3.0),), kwargs=options, daemon=True)
    thread.start()
    assert ready.wait(120)

    def reference():
        time.sleep(0.3)
        return client.status()["references"]["theta"]

    with api.DaemonClient(ipc) as client:
        try:
            client.deploy(whole)
            client.set({"theta": 3.0})
            before = reference()
            client.set({"theta": -3.0})
            assert reference() - before == pytest.approx(math.tau - 6)
            client.deploy(whole)
            assert reference() - before == pytest.approx(math.tau - 6)
            client.set({"theta": {"ramp": [(0.1, -2.9)]}})
            assert reference() - before == pytest.approx(math.tau - 5.9)
        finally:
            client.quit()
    thread.join(120)
