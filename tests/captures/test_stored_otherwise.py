"""Captures that are not frames one after another, and files that are not captures: each is read, or named."""

import gzip
import struct

import numpy as np
import pytest

from runtime import GeoframeWarning, InputError
from runtime.captures import open_capture
from runtime.captures.survey_list import read_survey_list
from runtime.simulate import simulate
from tests.support.common import SMALL

FRAMES = simulate(3, 5, scene=SMALL, radio=True).frames
ANTENNAS = np.moveaxis(FRAMES, 2, 0)


def read(path, **options):
    with open_capture(path, scene=SMALL, **options) as capture:
        return capture.read()


def test_a_file_for_each_antenna_is_read(tmp_path):
    for number, antenna in enumerate(ANTENNAS):
        antenna.tofile(tmp_path / f"usrp_ch{number}.cf32")
    np.testing.assert_array_equal(read(tmp_path), FRAMES)


def test_one_stretch_for_each_antenna_is_named_and_then_read(tmp_path):
    ANTENNAS.copy().tofile(path := tmp_path / "all.cf32")
    with pytest.raises(InputError, match="--axes antenna,frame,symbol,pilot"):
        read(path)
    np.testing.assert_array_equal(read(path, axes="antenna,frame,symbol,pilot"), FRAMES)


def test_a_transmit_axis_can_be_chosen(tmp_path):
    packets = FRAMES.reshape(-1, *FRAMES.shape[2:]).swapaxes(1, 2)
    np.save(path := tmp_path / "csi.npy", np.stack([packets, -packets], axis=-1))
    np.testing.assert_array_equal(read(path, stream=1), -FRAMES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n", "Git LFS pointer"),
        (gzip.compress(FRAMES.tobytes()), "compressed with gzip"),
        (struct.pack("<2I", 900, 0x20150315) + bytes(900), "PicoScenes"),
        (struct.pack("<I42xBB4xI216x", 448, 2, 1, 56) + bytes(448), "FeitCSI"),
    ],
    ids=["lfs", "gzip", "picoscenes", "feitcsi"],
)
@pytest.mark.parametrize("name", ["a.dat", "a.npy"])
def test_a_file_of_another_kind_is_named_and_raw_is_not_advised(content, cause, name, tmp_path):
    (path := tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause) as caught:
        read(path)
    assert "raw" not in str(caught.value).removeprefix(f"cannot read {path}")


def test_digital_rf_is_named(tmp_path):
    (tmp_path / "ch0").mkdir()
    (tmp_path / "ch0/drf_properties.h5").write_bytes(b"")
    with pytest.raises(InputError, match="Digital RF"):
        read(tmp_path)


def test_a_dead_antenna_and_real_values_are_named(tmp_path):
    np.save(path := tmp_path / "a.npy", FRAMES * (np.arange(SMALL.antennas) != 2)[:, None])
    with pytest.warns(GeoframeWarning, match="antennas 2 .* are dead"):
        read(path)
    np.save(path, np.abs(FRAMES))
    with pytest.raises(InputError, match="real"):
        read(path)


@pytest.mark.parametrize(("row", "cause"), [("a.npy,3,4", "row 2"), ("Total,4.5,6", "total")])
def test_a_lists_reused_capture_and_totals_row_are_named(row, cause, tmp_path):
    np.save(tmp_path / "a.npy", FRAMES)
    (path := tmp_path / "list.csv").write_text(f"file,x,y\na.npy,1.5,2\n{row}\n")
    with pytest.raises(InputError, match=cause):
        read_survey_list(path)
