"""The guard stops a broken rig that is driven through a daemon."""

import pytest

import hil as api
from hil.daemon import tuning
from hil.daemon.remote_stages import RemotePlayer
from hil.loop.stages import Feedback, Stage
from tests.bench import RIG, eventually
from tests.hil.daemon.running import PATIENCE_S

pytestmark = pytest.mark.realtime


@pytest.fixture
def rig(tmp_path):
    """Its actuator is dead."""
    (tmp_path / "rig.toml").write_text(RIG.replace("-2*x + 4*u", "0*u"))
    return tmp_path / "rig.toml"


def assert_latched_safe(client):
    eventually(lambda: (now := client.status())["state"] == "tripped" and now["values"]["u"] == 0)


def test_an_experiment_that_gets_no_answer(client, rig, tmp_path):
    rough = api.load_rig(rig).updated(experiment={"center": 0.5})
    with pytest.raises(api.SafetyTrip, match=r"x hardly moved.*actuator is dead"):
        api.acquire(rough, tmp_path / "data.arrow", daemon=client.address)
    assert_latched_safe(client)


def test_a_stage_of_tuning_that_stays_at_full_drive(client, rig, monkeypatch):
    monkeypatch.setattr(tuning, "LEASE_S", PATIENCE_S)
    pushing = Feedback({"u": {"x": -1.0}}, (3.0,), 20.0)
    with RemotePlayer(client.address, api.load_rig(rig)) as player:
        with pytest.raises(api.SafetyTrip, match="u has been at its limit"):
            list(player.play(Stage(pushing, 5.0, then=Stage(None), answer_s=0.05)))
        assert_latched_safe(client)
