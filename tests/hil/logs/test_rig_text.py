"""Rig files as people paste and save them."""

import pytest

from hil.errors import InputError
from hil.rig import load_rig
from tests.hil.logs.bench import RIG, rig, save


@pytest.mark.parametrize(
    "content",
    [
        RIG.replace(" = ", "\u00a0=\u202f"),
        RIG.replace("[design]", "\ufeff[design]\u200b"),
        RIG.replace("\n", "\r\n").encode("utf-16-le"),
        RIG.encode("utf-16-be"),
    ],
    ids=["no-break spaces", "invisible marks", "utf-16-le", "utf-16-be"],
)
def test_it_is_the_clean_rig(tmp_path, content):
    assert load_rig(save(tmp_path, content, "rig.toml")).model_dump() == rig().model_dump()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"```toml{RIG}```", "line 1.*Remove the ```"),
        (RIG.replace("-1.5", "−1.5"), "line 9.*typographic minus"),
        ('{"format_version": 1}', "looks like a controller"),
    ],
)
def test_what_is_not_toml_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load_rig(save(tmp_path, content, "rig.toml"))


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ("columns = { theta = 0 }", "position counted from 1"),
        ("columns = { thet = 1 }", "Did you mean 'theta'"),
        ("columns = { theta = 1, u = 1 }", "both column 1"),
        ("scale = { u = 0 }", "scale of zero"),
        ('scale = { t = 0.001 }\ntime_unit = "ms"', "Keep one"),
        ("ignore_time = true", "sample_time_s"),
        ('encoding = "ansi-ish"', "not a text encoding"),
    ],
)
def test_a_wrong_log_table_is_named(log, message):
    with pytest.raises(InputError, match=message):
        rig(log)
