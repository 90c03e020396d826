"""MAT, NPZ, Parquet, Feather and xlsx give the clean file's numbers."""

import datetime
import struct
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

import hil
from hil.errors import InputError
from tests.hil.logs.bench import BY_POSITION, CLEAN, CSV, MATRIX, NAMES, assert_clean, read, rig, save

FRAME = pd.DataFrame(CLEAN)
STAMPS = pd.Timestamp("2024-01-31 23:59:57") + pd.to_timedelta(10 * np.arange(600), "ms")


def mat(variables, **options):
    return lambda file: scipy.io.savemat(file, variables, **options)


def mat_73(variables):
    """As MATLAB lays it out: HDF5 behind 512 bytes of header, with every array transposed."""

    def write(file):
        with h5py.File(file.name, "w", userblock_size=512) as hdf5:
            for name, values in variables.items():
                dataset = hdf5.create_dataset(name, data=np.atleast_2d(values.T), compression="gzip")
                dataset.attrs["MATLAB_class"] = np.bytes_("double")
            hdf5.create_dataset("title", data=np.full((9, 1), 65, "u2")).attrs["MATLAB_class"] = np.bytes_(
                "char"
            )
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")

    return write


def xlsx(**sheets):
    def write(file):
        book = openpyxl.Workbook(write_only=True)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(file)

    return write


def written(folder, write, name="log.dat"):
    """The name says nothing of the format."""
    with (folder / name).open("wb") as file:
        write(file)
    return folder / name


TABLE = [NAMES, *MATRIX.tolist()]
SAME = {
    "MAT rows": (mat(CLEAN), ""),
    "MAT columns": (mat(CLEAN | {"note": "run 3", "gain": 2.0}, oned_as="column", do_compression=True), ""),
    "MAT struct": (mat({"run": {"data": CLEAN, "rate": 100}}), ""),
    "MAT struct array": (mat({"samples": np.rec.fromarrays(MATRIX.T, names=NAMES)}), ""),
    "MAT tall matrix": (mat({"data": MATRIX}), BY_POSITION),
    "MAT wide matrix": (mat({"data": MATRIX.T}), BY_POSITION),
    "MAT from Simulink": (
        mat({"tout": CLEAN["t"], "yout": MATRIX[:, 1:]}),
        'columns = { theta = "yout[1]", u = "yout[2]" }',
    ),
    "MAT v7.3": (mat_73(CLEAN), ""),
    "MAT v7.3 struct": (mat_73({f"run/{name}": values for name, values in CLEAN.items()}), ""),
    "MAT v7.3 matrix": (mat_73({"data": MATRIX}), BY_POSITION),
    "NPZ": (lambda file: np.savez(file, **CLEAN), ""),
    "NPZ compressed": (lambda file: np.savez_compressed(file, **CLEAN, note="run 3"), ""),
    "NPZ datetimes": (lambda file: np.savez(file, **CLEAN | {"t": STAMPS.to_numpy()}), ""),
    "NPY": (lambda file: np.save(file, MATRIX), BY_POSITION),
    "NPY records": (lambda file: np.save(file, FRAME.to_records(index=False)), ""),
    "Parquet": (lambda file: FRAME.assign(remark="fine").to_parquet(file, row_group_size=77), ""),
    "Parquet indexed by time": (FRAME.set_index(STAMPS.tz_localize("UTC")).drop(columns="t").to_parquet, ""),
    "Parquet durations": (FRAME.assign(t=STAMPS - STAMPS[0]).to_parquet, ""),
    "Parquet of text": (FRAME.astype(str).to_parquet, ""),
    "Feather": (FRAME.to_feather, ""),
    "xlsx": (xlsx(data=TABLE), ""),
    "xlsx with titles": (xlsx(data=[["Run 3"], [], ["T", "Theta", "U"], ["s", "rad", "V"], *TABLE[1:]]), ""),
    "xlsx away from the corner": (xlsx(data=[[], *([None, *row] for row in TABLE)]), ""),
    "xlsx with a note beside": (xlsx(data=[*TABLE[:5], [*TABLE[5], None, "a push"], *TABLE[6:]]), ""),
    "xlsx second sheet": (xlsx(about=[["rate", 100], ["gain", 2]], data=TABLE), ""),
    "xlsx of text": (xlsx(data=[[str(cell).replace(".", ",") for cell in row] for row in TABLE]), ""),
    "xlsx dates": (xlsx(data=[NAMES, *zip(STAMPS.to_pydatetime(), *MATRIX.T[1:], strict=True)]), ""),
    "xlsx durations": (
        xlsx(data=[NAMES, *([datetime.timedelta(seconds=t), *rest] for t, *rest in TABLE[1:])]),
        "",
    ),
}


@pytest.mark.parametrize("variant", SAME)
def test_it_reads_as_the_clean_file(tmp_path, variant):
    write, log = SAME[variant]
    columns, notes = read(written(tmp_path, write), log)
    assert_clean(columns)
    assert notes == ""


def test_every_format_gives_the_same_gains(tmp_path):
    gains = hil.synth(rig(), save(tmp_path, CSV)).controller.K
    for variant in ("MAT struct", "MAT v7.3", "NPZ", "Parquet", "xlsx with titles"):
        assert np.array_equal(hil.synth(rig(), written(tmp_path, SAME[variant][0])).controller.K, gains)


def test_version_4_has_no_mark_and_is_known_by_its_suffix(tmp_path):
    assert_clean(read(written(tmp_path, mat(CLEAN, format="4"), "old.mat"))[0])


def test_a_null_is_a_dropped_row(tmp_path):
    frame = FRAME.astype("Float64")
    frame.loc[41, "u"] = None
    columns, notes = read(written(tmp_path, frame.to_parquet))
    assert np.flatnonzero(np.isnan(columns["theta"])).tolist() == [41]
    assert "dropped 1 of 600 rows" in notes and "row 42, column 3 ('u')" in notes


def test_two_sheets_of_samples_need_a_choice(tmp_path):
    path = written(tmp_path, xlsx(first=TABLE[:50], second=TABLE))
    with pytest.raises(InputError, match="sheets 'first', 'second'"):
        read(path)
    with pytest.raises(InputError, match="no sheet 'third'"):
        read(path, 'sheet = "third"')
    for choice in ('"second"', "2"):
        assert_clean(read(path, f"sheet = {choice}")[0])


@pytest.mark.parametrize(
    ("write", "log", "message"),
    [
        (mat(CLEAN | {"u": CLEAN["u"][:-1]}), "", "differ in length .*'u' has 599"),
        (mat({"a": CLEAN, "b": CLEAN}), "", r"'a.theta'.* or .*'b.theta'"),
        (mat(CLEAN), BY_POSITION, "arrays have no order"),
        (mat({"title": "nothing"}), "", "no arrays of real numbers"),
        (lambda file: np.savez(file, run=np.array(CLEAN)), "", "'run': Python objects are never loaded"),
        (FRAME.assign(u=[[1.0]] * 600).to_parquet, "", r"column 3 \('u'\) holds list"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, write, log, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path, write), log)


@pytest.mark.parametrize("variant", ["MAT columns", "MAT v7.3", "NPZ", "NPY", "Parquet", "Feather", "xlsx"])
@pytest.mark.parametrize("share", [0.02, 0.6])
def test_half_a_copy_is_refused(tmp_path, variant, share):
    content = written(tmp_path, SAME[variant][0]).read_bytes()
    with pytest.raises(InputError, match=r"log\.dat"):
        read(save(tmp_path, content[: int(share * len(content))], "log.dat"), SAME[variant][1])


# These files only claim to be large. A reader that tried to load one would report damage, not the limit.


def test_a_mat_file_over_the_limit_is_refused_unread(tmp_path):
    packed = zlib.compress(struct.pack("<II", 14, 600 * 2**20))
    content = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM" + struct.pack("<II", 15, len(packed)) + packed
    with pytest.raises(InputError, match="unpacks to 600 MB; the limit here is 512 MB"):
        read(save(tmp_path, content))


@pytest.mark.parametrize(("member", "limit"), [("u.npy", 512), ("[Content_Types].xml", 256)])
def test_an_archive_over_the_limit_is_refused_unread(tmp_path, member, limit):
    with zipfile.ZipFile(tmp_path / "log.dat", "w") as archive:
        archive.writestr(member, "")
        archive.getinfo(member).file_size = 600 * 2**20
    with pytest.raises(InputError, match=f"unpacks to 600 MB; the limit here is {limit} MB"):
        read(tmp_path / "log.dat")
