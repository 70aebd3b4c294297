"""Captures as people really save them. Each gives the right frames with their true numbers, or names its cause."""

import json
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from runtime import GeoframeWarning, InputError, Scene
from runtime.captures import open_capture
from runtime.captures.writer import write_capture
from runtime.simulate import simulate
from tests.support.common import SMALL

FRAMES = simulate(5, 5, scene=SMALL).frames
FRAMES = (np.round(FRAMES / np.abs(FRAMES).max() * 2**14) / 2**15).astype(np.complex64)  # exact in every type
SIZE, PACKETS = FRAMES[0].size, FRAMES.reshape(-1, *FRAMES.shape[2:])
TYPES = {"cf32_le": "<f4", "cf32_be": ">f4", "cf64_le": "<f8", "cf64_be": ">f8", "ci16_le": "<i2", "ci16_be": ">i2"}
ROLES = ("symbol", "antenna", "pilot")


def encoded(samples, datatype="cf32_le"):
    parts = np.stack([samples.real, samples.imag], axis=-1)
    return (parts * (2**15 if "i" in datatype else 1)).astype(TYPES[datatype]).tobytes()


def numbered(path, **options):
    with open_capture(path, scene=SMALL, **options) as capture:
        return list(capture.numbered())


def assert_frames(found, numbers=range(5)):
    assert [number for number, _ in found] == list(numbers)
    np.testing.assert_array_equal([frame for _, frame in found], FRAMES[list(numbers)])


def write_sigmf(path, content, captures=({},), data=".sigmf-data", **settings):
    def core(entry):
        return {f"core:{key}": value for key, value in entry.items()}

    head = core({"datatype": "cf32_le", "version": "1.2.0"} | settings)
    path.with_suffix(data).write_bytes(content)
    (meta := path.with_suffix(".sigmf-meta")).write_text(
        json.dumps({"global": head, "captures": [*map(core, captures)]})
    )
    return meta


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("random")


@given(
    cuts=st.lists(st.integers(1, 5 * SIZE - 1), min_size=0, max_size=4, unique=True),
    datatype=st.sampled_from(list(TYPES)),
    header=st.sampled_from([0, 7, 64]),
    trailing=st.sampled_from([0, 13]),
    order=st.permutations(range(3)),
)
def test_sigmf_with_gaps_keeps_each_whole_frame_and_its_number(folder, cuts, datatype, header, trailing, order):
    samples, edges = FRAMES.transpose(0, *(np.array(order) + 1)).ravel(), [*sorted(cuts), 5 * SIZE]
    edges = edges if len(edges) % 2 == 0 else [0, *edges]
    kept, captures, content, held = list(zip(edges[::2], edges[1::2], strict=True)), [], b"", 0
    for start, end in kept:
        captures.append({"sample_start": held, "global_index": start, "header_bytes": header})
        content, held = content + bytes(header) + encoded(samples[start:end], datatype), held + end - start
    named = {"datatype": datatype, "trailing_bytes": trailing, "dataset": "gaps.dat"}
    write_sigmf(folder / "gaps", content + bytes(trailing), captures, ".dat", **named)
    whole = [n for n in range(5) if any(start <= n * SIZE and (n + 1) * SIZE <= end for start, end in kept)]
    found, cause = [], ""
    try:
        with open_capture(folder / "gaps.dat", scene=SMALL, axes=",".join(ROLES[each] for each in order)) as capture:
            found.extend(capture.numbered())
    except InputError as error:
        cause = str(error)
    assert [number for number, _ in found] == whole
    assert all((frame == FRAMES[number]).all() for number, frame in found)
    assert not cause or 4 not in whole


@given(
    datatype=st.sampled_from(list(TYPES)),
    order=st.permutations(range(3)),
    lead=st.sampled_from([0, 0, 5, 96, 700]),
    mistake=st.sampled_from(["datatype", "axes", "skip", None]),
)
def test_a_headerless_file_is_right_or_names_a_flag(folder, datatype, order, lead, mistake):
    samples = FRAMES.transpose(0, *(np.array(order) + 1)).ravel()
    (path := folder / "flat.bin").write_bytes(encoded(np.r_[samples[len(samples) - lead :], samples], datatype))
    flags = {"datatype": datatype, "axes": ",".join(ROLES[each] for each in order), "skip": lead}
    flags.pop(mistake, None)
    harmless = {None: True, "datatype": datatype == "cf32_le", "axes": order == [0, 1, 2], "skip": not lead}[mistake]
    if harmless:
        assert_frames(numbered(path, **flags))
    else:
        with pytest.raises((InputError, GeoframeWarning), match=f"--{mistake}"):
            numbered(path, **flags)


@given(
    order=st.permutations(range(4)),
    parts_at=st.sampled_from([None, 0, 2, 4]),
    suffix=st.sampled_from(["npy", "npz", "mat", "h5"]),
    dtype=st.sampled_from(["c8", "c16"]),
)
def test_an_array_is_right_in_any_layout(folder, order, parts_at, suffix, dtype):
    array, path = FRAMES.transpose(order).astype(dtype), folder / f"array.{suffix}"
    array = array if parts_at is None else np.stack([array.real, array.imag], axis=parts_at)
    if suffix == "h5":
        with h5py.File(path, "w", userblock_size=1024) as file:
            file["H"] = array
    else:
        save = {
            "npy": np.save,
            "npz": np.savez,
            "mat": lambda at, h: scipy.io.savemat(at, {"run": {"inner": {"H": h}}}),
        }
        save[suffix](path, array)
    names = [("frame", *ROLES)[each] for each in order]
    stated = None if parts_at in (None, 4) else ",".join([*names[:parts_at], "reim", *names[parts_at:]])
    assert_frames(numbered(path, axes=stated))


def cells(path):
    packets = np.empty((len(PACKETS), 1), object)
    packets[:, 0] = [{"csi": packet, "rssi": 30} for packet in PACKETS]
    scipy.io.savemat(path, {"trace": packets})


def appended(path):
    with path.open("wb") as file:
        for part in (FRAMES[:2], FRAMES[2], np.asfortranarray(FRAMES[3:])):
            np.save(file, part)


def a_file_a_frame(path):
    path.mkdir()
    for number, frame in enumerate(FRAMES, start=8):
        np.save(path / f"frame{number}.npy", frame)


def collection(path):
    names = [f"rx{antenna}" for antenna in range(SMALL.antennas)]
    for antenna, name in enumerate(names):
        write_sigmf(path.with_name(name), encoded(FRAMES[:, :, antenna]), collection=path.stem)
    path.write_text(json.dumps({"collection": {"core:streams": [{"name": name} for name in names]}}))


READABLE = {
    "cells.mat": cells,
    "appended.npy": appended,
    "folder": a_file_a_frame,
    "array.sigmf-collection": collection,
    "packets last.npy": lambda path: np.save(path, PACKETS.transpose(1, 2, 0)),
    "two parts.npz": lambda path: np.savez(path, csi_re=FRAMES.real, csi_im=FRAMES.imag),
    "settling.sigmf-meta": lambda path: write_sigmf(path, bytes(800) + encoded(FRAMES), [{"sample_start": 100}]),
}


@pytest.mark.parametrize("name", READABLE)
def test_a_capture_is_read(name, tmp_path):
    READABLE[name](tmp_path / name)
    assert_frames(numbered(tmp_path / name))


def test_matlabs_fwrite_takes_the_axes_that_matlab_shows(tmp_path):
    FRAMES.transpose(2, 3, 1, 0).ravel(order="F").tofile(path := tmp_path / "fwrite.bin")
    assert_frames(numbered(path, axes="antenna,pilot,symbol,frame"))


def test_an_offset_and_a_clock_place_the_frames(tmp_path):
    samples = FRAMES.ravel()
    late = write_sigmf(tmp_path / "late", encoded(samples[99:]), [{"sample_start": 99}], offset=99)
    assert_frames(numbered(late), range(1, 5))
    times = [{"sample_start": at, "datetime": f"2026-01-05T10:00:00.{us:07}Z"} for at, us in ((0, 0), (2000, 25000))]
    content = encoded(np.r_[samples[:2000], samples[2500:]])
    assert_frames(numbered(write_sigmf(tmp_path / "overflow", content, times, sample_rate=1e6)), [0, 2, 3, 4])


def pytorch(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("tensor/data.pkl", b"")


NAMED = {
    "magnitudes.npy": (lambda path: np.save(path, np.abs(FRAMES)), "magnitude"),
    "tensor.pt": (pytorch, "PyTorch"),
    "numbers.dat": (lambda path: np.savetxt(path, FRAMES.ravel()), "text"),
    "shifted.npy": (lambda path: np.save(path, np.fft.ifftshift(FRAMES, axes=-1)), "--fft-order"),
    "leftover.npz": (lambda path: np.savez(path, H=FRAMES, first=FRAMES[0]), "--variable"),
    "unwritten.npy": (lambda path: np.save(path, FRAMES * np.reshape([1, 1, 1, 0, 0], (5, 1, 1, 1))), "all zero"),
    "other scene.sigmf": (
        lambda path: write_capture(
            path, "sigmf", FRAMES, FRAMES.shape, scene=Scene(**SMALL.settings() | {"source": (1, 0)})
        ),
        "source",
    ),
}


@pytest.mark.parametrize("name", NAMED)
def test_what_cannot_be_read_is_named(name, tmp_path):
    write, cause = NAMED[name]
    write(tmp_path / name)
    with (
        pytest.raises((InputError, GeoframeWarning), match=cause),
        open_capture(tmp_path / name, scene=SMALL) as capture,
    ):
        capture.read()


@pytest.mark.parametrize("radio", [False, True])
def test_clean_files_raise_no_doubt(radio, tmp_path):
    for seed, snr_db in enumerate(np.linspace(-30, 20, 12)):
        simulate(4, snr_db, seed=seed, radio=radio).frames.tofile(path := tmp_path / "clean.raw")
        with open_capture(path) as capture:
            assert len(capture.read()) == 4
