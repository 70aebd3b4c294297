import json
import shutil
import struct
import subprocess
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf

from runtime import InputError
from runtime.captures import open_capture
from runtime.captures.formats import FORMATS
from runtime.captures.writer import SIGMF_DATATYPES, write_capture
from tests.support.common import DATA, SMALL

#: Multiples of 2^-15, so that every format holds them exactly. tests/data/octave.m makes the same.
INDEX = np.arange(3 * 16 * 8 * 12).reshape(3, *SMALL.frame_shape)
FRAMES = ((INDEX - 2j * (INDEX % 97)) / 2**15).astype(np.complex64)
MATLAB = FRAMES.transpose(2, 3, 1, 0)
PARTS = np.stack([FRAMES.real, FRAMES.imag], axis=-1)
NAMES = {name: f"a.{name}" for name in FORMATS} | {"mat73": "a.mat", "sigmf-pair": "a.sigmf-meta"}


def read(path, **options):
    with open_capture(path, scene=SMALL, **options) as capture:
        return capture.read()


def written(folder, format, **options):
    write_capture(path := folder / NAMES[format], format, FRAMES, FRAMES.shape, **options)
    return path


def hdf5(path, values, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/1/csi", data=values, **options)
        file["run/note"], file["run/position"] = "a note", [[1.0, 2.0]]


def by_sigmf(path, samples, datatype, archive=None, **settings):
    samples.tofile(data := path.with_suffix(".sigmf-data"))
    recording = sigmf.SigMFFile(data_file=data, global_info={"core:datatype": datatype} | settings)
    recording.add_capture(0)
    recording.archive(path) if archive else recording.tofile(path)


FOREIGN = {
    "one axis moved.npy": lambda path: np.save(path, FRAMES.transpose(1, 0, 3, 2)),
    "frames last.npy": lambda path: np.save(path, np.ascontiguousarray(MATLAB)),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(MATLAB.astype(">c16"))),
    "fortran, frames first.npy": lambda path: np.save(path, np.asfortranarray(PARTS)),
    "sionna.npy": lambda path: np.save(path, FRAMES.transpose(0, 2, 1, 3)[:, None, :, None, None]),
    "among others.npz": lambda path: np.savez_compressed(path, H=PARTS, bits=np.ones((3, 15)), notes=np.array([{}])),
    "with magnitudes.mat": lambda path: scipy.io.savemat(
        path, {"H": MATLAB.astype(complex), "absH": abs(MATLAB), "s": {"a": 1}}
    ),
    "chunked.h5": lambda path: hdf5(path, MATLAB, compression="gzip"),
    "parts.h5": lambda path: hdf5(path, PARTS.astype(">f8")),
    "pair.sigmf-meta": lambda path: by_sigmf(path, (PARTS * 2**15).astype(">i2"), "ci16_be"),
    "archive.sigmf": lambda path: by_sigmf(path, FRAMES.astype("<c16"), "cf64_le", archive=True),
    "packed.sigmf.gz": lambda path: by_sigmf(path, FRAMES, "cf32_le", archive=True),
    "packed.sigmf.zip": lambda path: by_sigmf(path, FRAMES, "cf32_le", archive=True),
    "channels.sigmf-meta": lambda path: by_sigmf(
        path, FRAMES.swapaxes(2, 3).copy(), "cf32_le", **{"core:num_channels": 8}
    ),
    "misnamed.dat": lambda path: hdf5(path, FRAMES),
}


@pytest.mark.parametrize("format", FORMATS)
def test_what_we_write_reads_back(tmp_path, format):
    with open_capture(written(tmp_path, format), scene=SMALL) as capture:
        assert capture.count == 3
        np.testing.assert_array_equal(capture.read(), FRAMES)


@pytest.mark.parametrize("datatype", SIGMF_DATATYPES)
@pytest.mark.parametrize("format", ["sigmf", "sigmf-pair"])
def test_the_sigmf_package_reads_what_we_write(tmp_path, format, datatype):
    frames = FRAMES if "8" not in datatype else ((INDEX % 101 - 1j * (INDEX % 97)) / 2**7).astype(np.complex64)
    write_capture(path := tmp_path / NAMES[format], format, frames, frames.shape, datatype)
    (recording := sigmf.fromfile(path)).validate()
    np.testing.assert_array_equal(recording.read_samples(), frames.ravel())
    np.testing.assert_array_equal(read(path), frames)


@pytest.mark.parametrize("name", FOREIGN)
def test_what_other_libraries_write_gives_the_same_frames(tmp_path, name):
    FOREIGN[name](tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name), FRAMES)


@pytest.mark.parametrize("name", ["octave_v7.mat", "octave.h5", "gnuradio.cfile"])
def test_what_the_real_tools_wrote_gives_the_same_frames(name):
    np.testing.assert_array_equal(read(DATA / name), FRAMES)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_octave_now(tmp_path):
    path = written(tmp_path, "mat")
    script = f"source('{DATA / 'octave.m'}'); load('{path}'); assert(double(frames), H); save -text text.mat H"
    subprocess.run(["octave-cli", "--no-init-file", "--eval", script], cwd=tmp_path, check=True)
    for name in ("octave_v7.mat", "octave.h5"):
        np.testing.assert_array_equal(read(tmp_path / name, axes="antenna,pilot,symbol,frame"), FRAMES)
    with pytest.raises(InputError, match="save -v7"):
        read(tmp_path / "text.mat")


def test_one_frame_whose_last_axis_matlab_dropped(tmp_path):
    scipy.io.savemat(path := tmp_path / "one.mat", {"H": MATLAB[..., 0]})
    np.testing.assert_array_equal(read(path, axes="antenna,pilot,symbol,frame"), FRAMES[:1])


def test_conventions_can_be_stated(tmp_path):
    FRAMES[:, :, ::-1].conj().transpose(0, 2, 1, 3).tofile(path := tmp_path / "capture")
    np.testing.assert_array_equal(
        read(path, format="raw", axes="antenna,symbol,pilot", conjugate=True, reverse_antennas=True), FRAMES
    )


@pytest.mark.parametrize("save", [lambda path, arrays: np.savez(path, **arrays), scipy.io.savemat], ids=["npz", "mat"])
def test_two_candidates_need_variable(tmp_path, save):
    with (path := tmp_path / "two").open("wb") as file:
        save(file, {"H": FRAMES, "G": 2 * FRAMES})
    with pytest.raises(InputError, match="'H' and 'G' could each be the capture: choose one with --variable"):
        read(path)
    with pytest.raises(InputError, match="no numeric variable 'X': it holds 'H'"):
        read(path, variable="X")
    np.testing.assert_array_equal(read(path, variable="G"), 2 * FRAMES)


@pytest.mark.parametrize("format", ["npy", "raw", "sigmf-pair"])
def test_a_file_cut_short_gives_its_whole_frames_then_the_count_left_over(tmp_path, format):
    path, found = written(tmp_path, format), []
    data = path.with_suffix(".sigmf-data") if format == "sigmf-pair" else path
    data.write_bytes(data.read_bytes()[: 100 - FRAMES[0].nbytes])
    with (
        open_capture(path, scene=SMALL) as capture,
        pytest.raises(InputError, match=r"2 whole frames.*100 bytes were left over"),
    ):
        found.extend(capture)
    np.testing.assert_array_equal(found, FRAMES[:2])


@pytest.mark.parametrize("format", FORMATS)
def test_a_file_cut_anywhere_is_an_input_error(tmp_path, format):
    content = (path := written(tmp_path, format)).read_bytes()
    for size in (0, 3, 9, 130, len(content) // 2 + 1):
        path.write_bytes(content[: min(size, len(content) - 2)])
        with pytest.raises(InputError, match=f"cannot read .*{path.name}"):
            read(path)


def npy_header(file, frames):
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<c8", "fortran_order": False, "shape": (frames, *SMALL.frame_shape)}
    )


def boast_npz(file):
    with zipfile.ZipFile(file, "w") as archive, archive.open("H.npy", "w") as member:
        npy_header(member, 10**5)


def boast_mat(file):
    scipy.io.savemat(file, {"H": MATLAB})
    file.seek(132)
    file.write(struct.pack("<I", 2**31))


def boast_hdf5(file):
    with h5py.File(file, "w") as content:
        content.create_dataset("H", (10**9, *SMALL.frame_shape), np.complex64, chunks=True)


@pytest.mark.parametrize("boast", [lambda file: npy_header(file, 10**9), boast_npz, boast_mat, boast_hdf5])
def test_a_header_that_promises_too_much_allocates_nothing(tmp_path, boast):
    with (path := tmp_path / "capture").open("w+b") as file:
        boast(file)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="promises"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", objects := np.array([Trap()]))
    np.savez(tmp_path / "a.npz", H=objects)
    for name, cause in (("a.npy", "pickled objects"), ("a.npz", "no numeric array")):
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


def test_other_refusals_name_their_cause(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "empty.raw").touch()
    for name, cause in (
        ("notes.txt", "format is unknown"),
        ("empty.raw", "is empty"),
        ("absent.npy", "No such file"),
        (".", "directory"),
    ):
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"core:datatype": "rf32_le"}, "signed complex"),
        ({"core:sha512": "0" * 128}, "core:sha512"),
        ({"core:num_channels": 5}, "5 channels"),
    ],
)
def test_sigmf_metadata_that_does_not_fit(tmp_path, changes, cause):
    metadata = json.loads((path := written(tmp_path, "sigmf-pair")).read_text())
    path.write_text(json.dumps(metadata | {"global": metadata["global"] | changes}))
    with pytest.raises(InputError, match=cause):
        read(path)
