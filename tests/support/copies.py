"""One table of every C kernel, its NumPy reference and their tolerance, and the scenes that they are compared in."""

from functools import cache
from typing import NamedTuple

import numpy as np

from runtime import Scene
from runtime.captures.iq_samples import Block
from runtime.common.stages import Proposal
from runtime.estimators.beams import Beams
from runtime.estimators.locate.sites import Sites
from runtime.estimators.separate.follow import STATE, Track
from runtime.estimators.separate.nulls import fitted_away
from runtime.estimators.separate.symbols import with_signs
from runtime.estimators.separate.tags import Search, Tag, TagChannel, lone_peak
from runtime.estimators.suppress import Anchor
from runtime.iq.folding import Fold, NativeFold
from runtime.models.int8 import quantised
from runtime.models.weights import Dense, gelu
from runtime.polish.native import kernels
from runtime.simulate import draw_frames, generator, random_positions, tag_channel
from runtime.simulate.radio import through_radio
from tests.support.int8_layer import NativeInt8Layer, rows_off_ties

ROOM = {"source": (0.5, 0.5), "region_x": (1, 7), "region_y": (2, 6), "carrier_hz": 2.4e9, "tag_height_m": (0.8, 1.2)}
CIRCLE = [(4 + 0.05 * np.cos(turn), 0.05 * np.sin(turn), 2.5) for turn in np.arange(5) * 2 * np.pi / 5]
SCENES = {
    "paper": Scene(),
    "near field": Scene(carrier_hz=2.4e9, antennas=12, symbols=40),
    "odd sizes": Scene(antennas=7, pilots=9, symbols=23),
    "gaps": Scene(antennas=3, symbols=33, pilot_subcarriers=[*range(-28, 0, 2), *range(2, 29, 2), 29]),
    "heights": Scene(antennas=16, source_height_m=3.5, receiver_height_m=3.5, tag_height_m=(0.8, 1.2)),
    "circle": Scene(antenna_positions=CIRCLE, **ROOM),
    "lobes": Scene(antenna_positions=[(4 + x, 0, 1) for x in (0, 0.25, 0.51, 0.75)], **ROOM),
    "solid": Scene(antenna_positions=[*CIRCLE, (4, 0, 2.58)], symbols=16, **ROOM),
}


class Case:
    """Five frames of a scene, from faint to strong. The last two have a reflection, and all have a carrier offset."""

    def __init__(self, scene):
        rng, entries = generator("test", 0, 77), scene.antennas * scene.pilots
        self.scene, self.beams = scene, Beams(scene)
        self.sites, position = Sites.of_grid(self.beams), random_positions(scene, rng, 5)
        channel = tag_channel(scene, position)
        channel[3:] += 0.7j * tag_channel(scene, position[3:] * (-1, 1) + (0, 9)) * 4
        self.energies, self.channel = np.array([1.2, 6, 3000, 8, 100]), channel
        self.frames = draw_frames(scene, rng, position, channel, 0.1).at(10 * np.log10(self.energies / entries))
        self.correction = (3e4 * np.exp(2j * np.pi * rng.random(channel.shape[1:]))).astype(np.complex64)
        self.proposals = rng.dirichlet(np.full(len(self.sites.rows), 0.1), 5).astype(np.float32)
        self.anchor = Anchor.direct_path(scene, 1)
        self.nulls = fitted_away(scene, np.tile(self.anchor.response, (5, 1, 1))).astype(np.complex64)
        self.still = draw_frames(scene, rng, np.tile(scene.centre, (4, 1))).at(10 * np.log10(300 / entries))
        self.from_radio = through_radio(scene, rng, self.still, 30 * self.anchor.response) / 30

    def frame_kernels(self, threads, suppressed):
        return kernels.open_frame_kernels(self.beams, suppressed, self.sites, threads)


@cache
def case(name):
    return Case(SCENES[name])


def _tag_values(tags):
    return {
        "signs": [tag.symbols.signs[1:] * tag.symbols.signs[:-1] for tag in tags],
        "fit": [(tag.symbols.amplitude, tag.symbols.cfo, tag.symbols.certainty) for tag in tags],
        "channel": [np.abs(tag.channel) / np.linalg.norm(tag.channel) for tag in tags],
        "log scale": [np.log([tag.scale, tag.noise_rms]) for tag in tags],
        "constellation": [tag.constellation for tag in tags],
    }


def acquire(case, threads, through, suppressed=False, group=1):
    frames = case.frames - suppressed * case.frames.mean(axis=1, keepdims=True)
    frames = frames[[1, 1, 4, 4]] if group > 1 else frames
    search = Search(
        case.correction, case.nulls[:, : 2 * suppressed].copy(), Proposal(case.proposals, np.ones(5)), group
    )
    found = through(case.frame_kernels(threads, suppressed)).acquire(frames / case.correction, search)
    return _tag_values([tag for each in found for tag in each.tags]) | {
        "bits": [np.tanh(each.bit_logits) for each in found],
        "evidence": [np.arcsinh(each.log_evidence) for each in found],
        "path": [each.peaks[0, 2:4] / case.beams.waves.cells[:2] for each in found],
        "more": [(each.more, each.in_doubt) for each in found],
        "colour": [each.colours for each in found],
        "log level": [np.log(each.levels) for each in found],
    }


def _two_tags(case):
    """A frame of two tags, and those as each was found alone."""
    frames = case.frames[3:] / np.abs(case.frames[3:]).mean(axis=(1, 2, 3), keepdims=True)
    found = case.frame_kernels(None, False).acquire(frames, Search(case.correction * 0 + 1, case.nulls[:, :0]))
    return frames.sum(axis=0).reshape(case.scene.symbols, -1), [each.tags[0] for each in found]


def refit(case, threads, through):
    frame, found = _two_tags(case)
    starts = [tag.symbols for tag in found] + [with_signs(np.resize([1, 1, -1], case.scene.symbols), False)]
    tags = [Tag.starting_from(symbols, case.beams.waves.unknowns) for symbols in starts]
    return _tag_values(through(case.frame_kernels(threads, False)).refit(frame, case.nulls[0], tags)[:2])


def cancel(case, threads, through):
    frame, tags = _two_tags(case)
    residual = through(case.frame_kernels(threads, True)).cancel(frame, tags)
    return _tag_values(tags) | {"residual": residual}


def nearby(case, threads, through):
    frame, tags = _two_tags(case)
    return {"outputs": through(case.frame_kernels(threads, False)).nearby(frame, case.nulls[0], [*tags, tags[0]])}


def nulls(case, threads, through):
    statics = case.frames[:3, 0] / np.abs(case.frames[:3, 0]).max() * np.float32([1e-25, 1, 1e25])[:, None, None]
    return {"nulls": through(case.frame_kernels(threads, True)).nulls(statics)}


def signs_in_colour(case, threads, through):
    rng, (count, antennas, pilots) = generator("test", 0, 78), case.scene.frame_shape
    noise = rng.normal(size=(count, 3, 2)) @ [3, 3j] @ rng.normal(size=(3, antennas * pilots))
    noise += rng.normal(size=(*noise.shape, 2)) @ [1, 1j] * np.repeat(np.linspace(0.5, 2, antennas), pilots)
    noise[5] *= 4
    tags = rng.permuted(np.resize([1.0, -1.0], (2, count)), axis=1)
    frame = noise + tags.T @ (rng.normal(size=(2, antennas * pilots, 2)) @ [2, 2j])
    taken = np.linalg.qr(np.vstack([np.ones(count), tags[1]]).T)[0].T
    search = through(case.frame_kernels(threads, True)).signs_in_colour
    signs, evidence = search((frame - taken.T @ taken @ frame).astype(np.complex64), taken)
    return {"signs": signs[1:] * signs[:-1], "evidence": np.arcsinh(evidence)}


def energies(case, threads, through):
    levels, found = through(case.frame_kernels(threads, False)).energies(case.frames, case.correction)
    return {"log level": np.log(levels), "energies": found / case.scene.symbols}


def locate(case, threads, through):
    search = Search(case.correction * 0 + 1, case.nulls[:, :0])
    sightings = [
        TagChannel(
            tag.channel, case.nulls[0, : index % 2], each.peaks, tag.symbols.certainty, tag.noise_rms, 64, 1e-4, 1e-3
        )
        for index, each in enumerate(case.frame_kernels(None, False).acquire(case.frames, search))
        for tag in each.tags
    ]
    sightings[0] = sightings[0]._replace(proposal=case.proposals[0])
    sightings[4] = sightings[4]._replace(peaks=lone_peak(500, 10, np.full(case.beams.waves.unknowns, np.nan)))
    fixes = through(kernels.open_locator(case.beams, True, case.sites.positions, threads))(sightings)
    return {
        "fix": [(fix.x, fix.y, np.log(fix.radius95), fix.fit, np.arcsinh(fix.log_evidence)) for fix in fixes],
        "flags": [(fix.poor, fix.one_path, fix.outside) for fix in fixes],
    }


def awkward(frames):
    """The second frame gets quarter turns, the third gains that step too, and the last lost symbols."""
    frames, rng = frames.copy(), generator("test", 0, 80)
    frames[1:3] *= 1j ** rng.integers(0, 4, (2, *frames.shape[1:3], 1))
    frames[2, 5:9, -1] *= 1.5 * np.exp(0.3j)
    frames[2, 11, -1] = frames[3, [0, 7]] = 0
    return frames


def suppress(case, threads, through, measured=False):
    suppressor = through(kernels.open_suppressor(case.scene, case.anchor._replace(measured=measured), threads))
    frames, room = suppressor(awkward(case.from_radio))
    return room._asdict() | {
        "frames": frames / case.anchor.rms,
        "static": room.static / case.anchor.rms,
    }


def follow(case, threads, through, suppressed=False):
    scene, rng = case.scene, generator("test", 0, 79)
    channel = tag_channel(scene, scene.centre).ravel()
    channel = (channel / np.linalg.norm(channel)).astype(np.complex64)
    state = np.array((np.sqrt(300), 0, 1, 1e-4, (0, 0), 5), STATE)
    track = Track(state, channel.copy(), channel.copy(), channel.copy(), rng.normal(size=(2, len(channel))))
    follower = through(kernels.open_follower(scene, case.anchor if suppressed else None, threads))
    followed = follower(
        track, [awkward(case.from_radio)[:2], case.from_radio[2:]] if suppressed else [case.still[:1], case.still[1:]]
    )
    assert len(followed.measures) == len(case.still)
    return followed._asdict() | {"points": followed.points**2 / 300, "channel": track.channel, "filter": track.filter}


def int8_layers(case, threads, through, may_use_dot, finish):
    """Layers and row counts that fill whole register tiles, and that leave each kind of remainder."""
    rng, values = generator("test", 0, 82, case.scene.symbols), {}
    for inputs, outputs, follows_gelu in ((64, 256, False), (256, 64, True), (48, 112, False), (16, 16, True)):
        weight = rng.normal(size=(inputs, outputs)) / inputs
        weight[:, :2] = [0.01, -0.01]  # every pair of these is at its limit
        layer = quantised(Dense(weight, rng.normal(size=outputs)), follows_gelu)
        x = rows_off_ties(rng, case.scene.antennas + 2, inputs, follows_gelu)
        before = rng.normal(size=(len(x), outputs)).astype(np.float32)
        if threads:
            y = through(NativeInt8Layer(layer, threads, may_use_dot))(x, before, finish)
        else:
            y = {"plain": layer(x), "gelu": gelu(layer(x)), "add": layer(x) + before}[finish]
        values[f"{inputs} x {outputs}"] = y
    return values


def fold(case, threads, through):
    """Each type of sample, in two blocks with a gap between them, and rows that begin before, within and after each."""
    rng, values, antennas = generator("test", 0, 83, case.scene.symbols), {}, case.scene.antennas % 5 + 1
    for dtype, periods, length in (("i1", 7, 1), ("u1", 1, 45), ("i2", 3, 16), ("f4", 2, 9)):
        parts = rng.integers(-32768, 32768, (200, antennas, 2)).astype(dtype)
        parts = parts / np.float32(32768) if dtype == "f4" else parts
        weights, mixer = (np.exp(6j * rng.random(count)).astype(np.complex64) for count in (periods, length))
        kernel = through(NativeFold(weights, mixer, antennas, threads)) if threads else Fold(weights, mixer, antennas)
        sums, heard = kernel([Block(10, parts[:90]), Block(105, parts[90:])], np.arange(-50, 240, 11))
        values |= {f"sums of {dtype}": sums, f"shares of {dtype}": heard}
    return values


class Copy(NamedTuple):
    """`run` gives named values. With no threads it runs the reference."""

    run: object
    #: Both absolute and relative.
    tolerance: float
    options: tuple = ()

    def __call__(self, scene, threads=None, through=lambda kernel: kernel):
        return self.run(case(scene), threads, through, *self.options)


COPIES = {
    "acquire": Copy(acquire, 5e-3),
    "acquire, suppressed": Copy(acquire, 5e-3, (True,)),
    "acquire, a group": Copy(acquire, 5e-3, (False, 2)),
    "refit": Copy(refit, 2e-3),
    "cancel": Copy(cancel, 1e-3),
    "nearby": Copy(nearby, 5e-3),
    "nulls": Copy(nulls, 1e-4),
    "signs in colour": Copy(signs_in_colour, 1e-3),
    "energies": Copy(energies, 1e-3),
    "locate": Copy(locate, 1e-2),
    "suppress": Copy(suppress, 2e-5),
    "suppress, calibrated": Copy(suppress, 2e-5, (True,)),
    "follow": Copy(follow, 1e-3),
    "follow, suppressed": Copy(follow, 2e-3, (True,)),
    "int8": Copy(int8_layers, 5e-6, (True, "plain")),
    "int8, added, with no dot instruction": Copy(int8_layers, 5e-6, (False, "add")),
    "int8, with its short GELU": Copy(int8_layers, 5e-4, (True, "gelu")),
    "fold": Copy(fold, 1e-5),
}


@cache
def _reference(name, scene):
    return COPIES[name](scene)


def check_copy(name, scene, threads, through=lambda kernel: kernel):
    ours, tolerance = COPIES[name](scene, threads, through), COPIES[name].tolerance
    for field, theirs in _reference(name, scene).items():
        message = f"{field} of {name}, in scene {scene}"
        np.testing.assert_allclose(
            np.array(ours[field]) + 0.0, np.array(theirs) + 0.0, tolerance, tolerance, False, message
        )
