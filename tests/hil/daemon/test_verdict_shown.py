"""The verdict comes first wherever a controller runs, and nothing there says that a doubted one is proved."""

import dataclasses
import re

import pytest

import hil as api
from hil.ui.dashboard import Dashboard
from tests.bench import eventually
from tests.hil.daemon.browser import open_browser
from tests.hil.daemon.running import PATIENCE_S

OBJECTION = "The model misses 60% of the motion."
LINE = f"Verdict: uncertified. {OBJECTION}"
CLAIMS = re.compile(r"\b([Pp]roved|[Cc]ertified|Certificate|guarantee)")


@pytest.fixture
def doubted(controller):
    return dataclasses.replace(api.Controller.load(controller), objections=(OBJECTION,))


def test_run_tells_it_before_anything_moves(rig, doubted, tmp_path):
    told = []
    result = api.run(rig, doubted, tmp_path / "run.arrow", duration_s=2, fast=True, tell=told.append)
    assert told[0] == result.summary().splitlines()[0] == LINE
    assert next(iter(result.to_json().items())) == ("verdict", "uncertified")
    assert abs(result.tracking_error["x"]) < 0.01 and not CLAIMS.search(result.summary() + str(told))


def test_deploy_status_and_watch_show_it_first(client, controller, doubted):
    assert client.status()["verdict"] is None and client.status().summary().startswith("State:")
    assert client.deploy(controller).summary().startswith("Verdict: certified.\n")
    deployed = client.deploy(doubted)
    for text in (deployed.summary(), client.status().summary(), Dashboard(client, 5).frame(100, 30).plain):
        assert text.splitlines()[0] == LINE and not CLAIMS.search(text)
    assert deployed["verdict"] == client.status()["verdict"] == "uncertified"
    assert client.status()["state"] == "running" and client.status()["monitor"]["on"]
    assert client.rollback()["verdict"] == "certified"


@pytest.mark.realtime
def test_the_page_shows_it_first(client, doubted, spawn):
    pytest.importorskip("aiohttp")
    client.deploy(doubted)
    watch = spawn("-m", "hil", "watch", "--web", "--daemon", client.address)
    with open_browser() as browser:
        browser.get(watch.stdout.readline().strip())
        eventually(lambda: "Settling" in browser.execute_script("return document.body.innerText"), PATIENCE_S)
        text = browser.execute_script("more.open = true; return document.body.innerText")
    assert text.splitlines()[0] == LINE and not CLAIMS.search(text)
