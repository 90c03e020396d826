"""The public logs, a plant that someone else wrote, and the arm as a bench would have it."""

import json

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import butter, cont2discrete, sosfiltfilt

import hil as api
from tests import judge
from tests.bench import columns_of
from tests.controllers.plants import arm


def test_the_disk_holds_its_angle_on_the_published_model(hil, configs, shared_data, tmp_path):
    rig, log = configs / "disk.toml", shared_data / "unbalanced_disk" / "training-val-test-data.csv"
    found = json.loads(hil("inspect", rig, log, "--json").stdout)
    assert found["dead_time_s"] == pytest.approx(0.025, rel=0.2)
    assert found["candidates"][0]["term"].startswith("tanh(omega")
    hil("synth", rig, log, "-o", "disk.json")
    hil("run", rig, "disk.json", "-o", "run.arrow", "--duration", 10, "--fast")
    assert np.abs(columns_of(tmp_path / "run.arrow")["theta"][-1000:] - 0.4).max() < 0.03
    saved = json.loads((tmp_path / "disk.json").read_text("utf-8"))
    assert "missing term" in saved["warnings"][0]
    assert len(loadmat(log.with_suffix(".mat"))["th"].ravel()) == found["samples"]
    assert (
        pytest.approx(np.array(saved["K"]), rel=1e-6) == api.synth(rig, log.with_suffix(".mat")).controller.K
    )


def test_the_qube_gains_balance_a_model_of_the_half_that_they_never_saw(configs, shared_data):
    log = next((shared_data / "qube_servo").glob("*.csv"))
    text = (configs / "qube.toml").read_text(encoding="utf-8")
    controller = api.synth(api.Rig.from_text(text.replace("[0.5, inf]", "[0.5, 10]")), log).controller
    assert controller.plant.samples <= 4751 and len(controller.plant.unmeasured) == 2

    # Another method altogether: filter, differentiate, least squares.
    smooth = sosfiltfilt(
        butter(4, 15, fs=500, output="sos"), np.loadtxt(log, delimiter=",", skiprows=5001), 0
    )
    angles, u = smooth[:, 3:5], smooth[:, 7:8]
    rates = np.gradient(angles, 0.002, axis=0)
    rows = np.linalg.lstsq(np.hstack([angles, rates, u, u**0]), np.gradient(rates, 0.002, axis=0))[0].T
    A, B = np.vstack([np.eye(2, 4, 2), rows[:, :4]]), np.vstack([np.zeros((2, 1)), rows[:, 4:5]])
    assert np.linalg.eigvals(A).real.max() > 5
    step, push = cont2discrete((A, B, A, B), 0.002)[:2]
    tau_s = 1 / (2 * np.pi * controller.velocity_filter_hz)
    x, before, speed, late = np.array([0.1, 0.05, 0, 0]), np.array([0.1, 0.05]), np.zeros(2), np.zeros(1)
    for _ in range(5000):
        speed, before = (tau_s * speed + x[:2] - before) / (tau_s + 0.002), x[:2]
        x, late = step @ x + push @ late, np.clip(controller.K @ [*before, *speed], -10, 10)
    assert np.abs(x).max() < 1e-3


def test_the_tclab_logs_are_refused_for_what_they_lack(hil, configs, shared_data, tmp_path):
    step, sine = (
        shared_data / "tclab" / f"tclab_{name}.csv" for name in ("step_test", "sine_test_5min_period")
    )
    text = (configs / "tclab.toml").read_text(encoding="utf-8")
    (tmp_path / "both.toml").write_text(text.replace('["Q1"]', '["Q1", "Q2"]'), encoding="utf-8")
    message = hil("synth", "both.toml", step, "-o", "c.json", status=3).stderr
    assert "lack excitation" in message and "Q1 never moves" in message and "Q2 never moves" in message
    assert "Q2 never moves" in hil("inspect", "both.toml", sine).stdout
    assert not (tmp_path / "c.json").exists()
    assert api.synth(configs / "tclab.toml", sine).controller.K[0, 0] < 0


def test_the_arm_with_encoders_tracks_within_two_counts(configs, tmp_path):
    rig, data, log = configs / "arm_encoders.toml", tmp_path / "data.arrow", tmp_path / "run.arrow"
    errors = []
    for seed in range(20):
        api.acquire(rig, data, seed=seed, fast=True, overwrite=True)
        controller = api.synth(rig, data).controller
        assert judge.is_true(controller.to_json(), arm)
        api.run(rig, controller, log, duration_s=40, fast=True, overwrite=True)
        errors.append(np.abs(columns_of(log)["x1"][-10_000:] - np.pi / 3).max())
    # The reading is itself up to half a count from the angle.
    assert np.sum(np.array(errors) <= 1.5 * 2 * np.pi / 2000) >= 19


def test_gymnasiums_pendulum_is_held_upright_over_zeromq(listen, hil, configs, tmp_path):
    served = listen(configs.parent / "examples" / "gymnasium_pendulum.py", "tcp://127.0.0.1:0")
    rig, link = configs / "gymnasium_pendulum.toml", ("--link", served.first.split()[-1])
    hil("acquire", rig, "-o", "data.arrow", *link)
    hil("synth", rig, "data.arrow", "-o", "gains.json")
    hil("run", rig, "gains.json", "-o", "run.arrow", "--duration", 20, *link)
    theta = columns_of(tmp_path / "run.arrow")["theta"]
    assert abs(theta[0]) > 0.03 and np.abs(theta[-100:]).max() < 1e-4
