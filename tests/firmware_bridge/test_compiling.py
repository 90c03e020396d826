import subprocess
import sys

USER = """
from firmware_bridge.compiling import compiled
from hil.layout import SIZE

@compiled
def size():
    return SIZE

print(size(), len(size.stats.cache_hits))
"""


def test_a_change_in_an_imported_file_is_never_served_from_the_cache(tmp_path):
    (tmp_path / "hil").mkdir()
    (tmp_path / "hil" / "__init__.py").touch()
    (tmp_path / "user.py").write_text(USER)

    def run(size):
        (tmp_path / "hil" / "layout.py").write_text(f"SIZE = {size}")
        return subprocess.check_output([sys.executable, "user.py"], cwd=tmp_path, text=True).split()

    assert [run(1), run(1), run(22)] == [["1", "0"], ["1", "1"], ["22", "0"]]
