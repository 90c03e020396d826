"""A reference file gives the right move, or a refusal that names the doubt."""

import math
from pathlib import Path

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter

import hil as api
from hil.logs.reading import open_log
from hil.loop.references import make_reference
from tests.hil.logs.test_labview import lvm

CASES = Path(__file__).parents[1] / "cases/reference_files"
HEATER = api.Rig.from_tables(plant={"states": ["T"], "inputs": ["u"], "rate_hz": 2})
MOTOR = api.Rig.from_tables(plant={"states": ["theta"], "inputs": ["u"], "rate_hz": 100})
SHAFT = MOTOR.updated(plant={"angles": ["theta"]})


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "path.csv").write_text(text, encoding="utf-8")
        return tmp_path / "path.csv"

    return write


def points(rig, wanted):
    return make_reference(rig.plant.states[0], wanted, rig=rig).points


def test_a_temperature_called_t_is_not_the_time():
    assert points(HEATER, CASES / "t_clash.csv").tolist() == [[0, 180], [30, 190], [60, 200]]


@pytest.mark.parametrize(
    "header", ["T,t", "T,Time (s)", "T (°C),t (s)", "t (°C),time", "T (°C),T (s)", "hot,t [s]", "T,seconds"]
)
def test_time_and_temperature_are_told_apart_in_either_order(written, header):
    rows = [header.split(","), ["180", "0"], ["200", "60"]]
    for order in (1, -1):
        path = written("\n".join(",".join(row[::order]) for row in rows))
        assert points(HEATER, path).tolist() == [[0, 180], [60, 200]]
        assert open_log(path).time == rows[0][1]


@pytest.mark.parametrize(
    ("rig", "text", "doubt"),
    [
        (HEATER, "time,t\n0,180\n60,200", "no column named 'T'"),
        (HEATER, "T,power\n180,1\n200,2", "no time column"),
        (HEATER, "time,T\n0,180\n500000,200", "no unit"),
        (MOTOR, (CASES / "degrees.csv").read_text(), "is in degrees, and nothing says"),
        (MOTOR, "t,angle_deg\n0,0\n1,2", "is in degrees"),
        (MOTOR, "t,theta in degrees\n0,0\n1,2", "is in degrees"),
        (MOTOR, "t,theta\ns,°\n0,0\n1,2", "is in degrees"),
        (MOTOR, (CASES / "milliseconds.csv").read_text(), r"33.3 min, and in ms 2 s"),
        (MOTOR, "".join(f"{10 * k},{k / 99}\n" for k in range(99)), "no unit"),
        (MOTOR, "time,theta\n46000.5,0\n46000.501,1", "in days"),
        (MOTOR, "time (frames),theta\n0,0\n30,1", "is in 'frames'"),
        (MOTOR, "t,theta,theta\n0,0,1\n1,1,0", "may be column 2"),
    ],
)
def test_a_doubt_is_named(written, rig, text, doubt):
    with pytest.raises(api.InputError, match=doubt):
        points(rig, written(text))


@pytest.mark.parametrize(
    ("rig", "text", "last"),
    [
        (HEATER, "time,T\n0,180\n500,190\n3600,200", [3600, 200]),
        (MOTOR, "time,theta\n0,0\n10,1\n60,2", [60, 2]),
        (MOTOR, "time (s),theta\n0,0\n2000,1", [2000, 1]),
        (MOTOR, "t_ms,theta\n0,0\n2000,1", [2, 1]),
        (SHAFT, (CASES / "degrees.csv").read_text(), [2, math.radians(2.5)]),
    ],
)
def test_what_is_plain_is_read(written, rig, text, last):
    assert points(rig, written(text))[-1] == pytest.approx(last)


@pytest.mark.parametrize("scale", [1.0, 0.0174533])
def test_a_scale_settles_the_unit(scale):
    assert points(MOTOR, {"file": CASES / "degrees.csv", "scale": scale})[-1, 1] == 2.5 * scale


def test_a_recording_that_wraps_jumps_and_waypoints_do_not(written):
    rows = [f"{t},{math.remainder(2 * t, math.tau)}" for t in np.arange(40) / 4]
    times_s, values = points(SHAFT, written("\n".join(["t,theta", *rows]))).T
    assert np.diff(times_s)[np.abs(np.diff(values)) > 1].tolist() == [0, 0, 0]
    assert points(SHAFT, written("t,theta\n0,0\n1,0\n2,6.28\n3,6.28"))[:, 0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("time", ["t (s)", "T (s)", "t [ms]"])
def test_a_logs_time_never_passes_for_its_temperature(written, time):
    rig = HEATER.updated(log={"sample_time_s": 0.5, "ignore_time": True})
    with pytest.raises(api.InputError, match="no column 'T'"):
        api.read_log(written(f"{time},temp,u\n0,20,1\n0.5,21,1\n1,22,1\n"), rig)


@pytest.mark.parametrize("header", ["T,time,u", "T,t,u", "T (°C),T (s),u", "t (°C),Time,u"])
def test_a_log_with_both_is_read_rightly(written, header):
    columns = api.read_log(written(f"{header}\n20,0,1\n21,0.5,1\n22,1,1\n"), HEATER).columns
    assert (columns["t"].tolist(), columns["T"].tolist()) == ([0, 0.5, 1], [20, 21, 22])


def test_a_temperature_called_t_does_not_displace_a_files_own_time(tmp_path):
    t, signals = np.arange(600) / 2, {"T": 20 + np.arange(600.0), "u": np.arange(600.0) % 2}
    waveform = {"wf_increment": 0.5, "wf_start_offset": 0.0}
    with TdmsWriter(tmp_path / "log.tdms") as writer:
        writer.write_segment([ChannelObject("g", name, each, waveform) for name, each in signals.items()])
    channels = [(name, each, 1) for name, each in signals.items()]
    (tmp_path / "log.lvm").write_bytes(lvm(step=0.5, channels=channels).encode())
    frame = pytest.importorskip("pandas").DataFrame(signals, index=t)
    for source in (tmp_path / "log.tdms", tmp_path / "log.lvm", frame):
        columns = api.read_log(source, HEATER).columns
        assert columns["t"] == pytest.approx(t) and columns["T"] == pytest.approx(signals["T"])
