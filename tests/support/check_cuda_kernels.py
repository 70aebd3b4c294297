"""The CUDA kernels' own source on the CPU, against the NumPy reference. It is a script, to be run under a sanitiser."""

import sys

import numpy as np

from runtime import Scene
from runtime.common.stages import Conditioning
from runtime.estimators.suppress import Anchor, ReferenceSuppress
from runtime.frontend.cuda import CudaFrontEnd
from runtime.frontend.reference import ReferenceFrontEnd, frame_level
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.polish.gpu.cuda_scale import CudaScale
from runtime.polish.gpu.cuda_suppress import CudaSuppress
from runtime.simulate.radio import through_radio
from tests.doubles import cupy
from tests.support.common import draw
from tests.support.copies import awkward


def check(model, gain_known):
    weights, shape = Weights(model), model.scene.frame_shape
    frames = (
        draw(model.scene, 5).at(np.array([-30, -10, 40, 0, 0]))
        * np.complex64([1, 1, 1e9, 0, np.nan])[:, None, None, None]
    )
    conditioning = Conditioning(
        np.exp(1j * np.arange(shape[1] * shape[2])).reshape(shape[1:]).astype(np.complex64), gain_known
    )
    frames /= conditioning.correction
    front, expected = (
        CudaFrontEnd(cupy.CUPY, weights, cupy.asarray(frames)),
        ReferenceFrontEnd(weights, conditioning)(frames),
    )
    front.condition(conditioning)
    front.enqueue(len(frames))
    np.testing.assert_allclose(front.level.get(), expected.level, rtol=1e-5)
    for name in ("statistics", "projections"):
        ours = getattr(front, name).get()
        assert np.isfinite(ours).all()
        for row, theirs in enumerate(getattr(expected, name)[:-1]):
            np.testing.assert_allclose(ours[row], theirs, rtol=1e-3, atol=1e-4 * np.abs(theirs).max())

    rows = np.arange(3 * 130, dtype=np.float32).reshape(3, 130)
    sums, means = cupy.asarray(np.ones(130)), cupy.zeros((130,), np.float32)
    front.accumulate(on_device := cupy.asarray(rows), sums, means, 3, 0)
    front.accumulate(on_device, sums, means, 1, 3)
    np.testing.assert_allclose(means.get(), rows[[0, 1, 2, 0]].mean(axis=0))


def check_suppression(scene):
    """Suppression and scaling against NumPy's, on a frame of each kind."""
    frames = awkward(through_radio(scene, np.random.default_rng(0), draw(scene, 6).at(np.array([-5, 0, 0, 5, 0, 0]))))
    frames[4, 1, 1, 1], frames[5] = np.nan, draw(scene, 1).at(20)[0]
    for measured in (True, False):
        anchor = Anchor.direct_path(scene, 1)._replace(measured=measured)
        kernels = CudaSuppress(cupy.CUPY, scene, anchor, on_device := cupy.asarray(frames))
        kernels.enqueue(len(frames))
        expected, room = ReferenceSuppress(scene, anchor)(frames[:4])
        np.testing.assert_allclose(on_device.get()[:4], expected, atol=2e-5 * anchor.rms)
        np.testing.assert_allclose(kernels.static.get()[:4], room.static, atol=2e-5 * anchor.rms)
        mismatch, own_gains = kernels.outcomes.get().T
        np.testing.assert_allclose(mismatch, [*room.mismatch, -1, -1], atol=1e-4)
        assert own_gains[:4].tolist() == room.own_gains.sum(axis=1).tolist() == [0, 0, 1, 0]
    another_room = Anchor(anchor.response[::-1].copy() * np.resize([1, 1j], (32, 1)), True)
    elsewhere = CudaSuppress(cupy.CUPY, scene, another_room, cupy.asarray(frames))
    elsewhere.enqueue(1)
    _, room = ReferenceSuppress(scene, another_room)(frames[:1])
    assert room.mismatch[0] > 0.25
    np.testing.assert_allclose(elsewhere.outcomes.get()[0, 0], room.mismatch[0], atol=1e-3)

    on_device, static = (cupy.asarray(each.get()[[0, 1, 4]]) for each in (on_device, kernels.static))
    correction = np.exp(1j * np.arange(expected[0, 0].size)).reshape(expected.shape[2:]) / 3
    scale = CudaScale(cupy.CUPY, scene, correction, on_device, static)
    scale.enqueue(3)
    suppressed, unit = on_device.get(), scale.unit_frames.get().view(np.complex64)[..., 0]
    np.testing.assert_allclose(unit * scale.level.get()[:, None, None, None], suppressed * correction, atol=1e-8)
    np.testing.assert_allclose(frame_level(unit), [1, 1, 0], atol=1e-5)
    waveforms, channels = cupy.asarray(np.ones((3, scene.symbols), np.complex64)), cupy.asarray(unit[:, 0])
    scale.put_back(waveforms, channels, 3)
    np.testing.assert_allclose(on_device.get(), suppressed + suppressed[:, :1], atol=1e-8)


if __name__ == "__main__":
    for name, known in (("paper", True), ("edge", True), ("edge", False), (sys.argv[1], True)):
        check(Model.open(name), known)
    check_suppression(Scene())
    print("equal")
