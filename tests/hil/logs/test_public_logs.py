"""The public logs, against what plain NumPy reads from them."""

import numpy as np
import pytest

import hil
from tests.hil.logs.bench import read, rig

DISK = 'columns = { theta = "th" }\nsample_time_s = 0.025'


@pytest.mark.parametrize("suffix", ["csv", "mat"])
def test_the_disk_is_the_same_as_csv_and_as_mat(shared_data, suffix):
    stem = shared_data / "unbalanced_disk" / "training-val-test-data"
    u, theta = np.loadtxt(f"{stem}.csv", delimiter=",").T
    columns, notes = read(f"{stem}.{suffix}", rig(DISK))
    assert len(u) == 35_000 and notes == ""
    assert np.array_equal([columns["t"], columns["theta"], columns["u"]], [np.arange(35_000) / 40, theta, u])


def test_the_qube_needs_only_its_input_named(shared_data):
    (path,) = (shared_data / "qube_servo").glob("*.csv")
    qube = hil.Rig.from_text("""
        [plant]
        states = ["theta", "alpha", "theta_rate", "alpha_rate"]
        inputs = ["u"]
        rate_hz = 500
        derivative_of = { theta_rate = "theta", alpha_rate = "alpha" }
        [log]
        columns = { u = "plant_input" }
    """)
    columns, notes = read(path, qube)
    assert list(columns) == ["t", "u", "theta", "alpha"] and notes == ""
    assert np.array_equal(list(columns.values()), np.loadtxt(path, delimiter=",", skiprows=1).T[[0, 7, 3, 4]])


@pytest.mark.parametrize("name", ["tclab_step_test.csv", "tclab_sine_test_5min_period.csv"])
def test_tclab_needs_no_log_table(shared_data, name):
    path = shared_data / "tclab" / name
    lab = hil.Rig.from_text('[plant]\nstates = ["T1", "T2"]\ninputs = ["Q1", "Q2"]\nrate_hz = 1')
    columns, notes = read(path, lab)
    assert list(columns) == ["t", "T1", "T2", "Q1", "Q2"] and notes == ""
    assert np.array_equal(list(columns.values()), np.loadtxt(path, delimiter=",", skiprows=1).T)
    assert list(hil.read_log(path).columns) == ["Time", "T1", "T2", "Q1", "Q2"]
