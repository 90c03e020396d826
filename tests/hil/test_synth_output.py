"""`hil synth -o` replaces only a controller file, and keeps it."""

import dataclasses
import json

import pytest

import hil as api
from hil.commands.synth import save_controller


@pytest.mark.parametrize(
    "content", ['{"notes": 1}', "[1, 2]", '{"format_version": 1, "rig": "tuning"}', '{"K": [[1', "t,x\n0,1"]
)
def test_another_file_is_refused_before_any_work(rig, tmp_path, content):
    (tmp_path / "notes.json").write_text(content)
    with pytest.raises(api.InputError, match="is not a controller file"):
        api.synth(rig, tmp_path / "missing.arrow", tmp_path / "notes.json")
    assert (tmp_path / "notes.json").read_text() == content


def test_each_different_controller_is_kept_once(controller, tmp_path):
    path, first = tmp_path / "gains.json", api.Controller.load(controller)
    second, third = (dataclasses.replace(first, notes=(note,)) for note in "ab")
    (tmp_path / "gains.earlier-1.json").write_text("mine")
    kept = [save_controller(each, path) for each in (first, first, second, third, first, second)]
    assert [each and each.name[14] for each in kept] == [None, None, "2", "3", "4", "2"]
    assert [api.Controller.load(each).notes for each in kept[2:5]] == [first.notes, ("a",), ("b",)]
    assert (tmp_path / "gains.earlier-1.json").read_text() == "mine"


def test_synth_gives_its_verdict_first_and_says_where_the_copy_is(rig, controller, tmp_path):
    edited = json.dumps(json.loads(controller.read_text()) | {"K": [[0, 0]]})
    (tmp_path / "gains.json").write_text(edited)
    result = api.synth(rig, controller.with_name("log.arrow"), tmp_path / "gains.json")
    lines = dataclasses.replace(result, notes=("log.csv: dropped a row.",)).summary().splitlines()
    assert lines[:2] == ["Verdict: certified.", "log.csv: dropped a row."]
    assert "gains.earlier-1.json" in lines[-1] and result.earlier.read_text() == edited
    assert next(iter(result.to_json().items())) == ("verdict", "certified")
