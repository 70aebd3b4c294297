"""Calibrating and surveying on a tag's messages, and lists in which some places show no tag."""

import warnings

import numpy as np
import pytest

from runtime import Calibration, GeoframeWarning, InputError, Receiver, Scene, TagFormat
from runtime.cli.main import main
from runtime.estimators.calibrate import calibrate_with
from runtime.estimators.calibration.channel import ChannelObservation, KnownChannel
from runtime.estimators.calibration.room import Room
from runtime.estimators.paths import without
from runtime.estimators.separate.nulls import fitted_away, orthonormal
from runtime.messages.message import Measurement
from runtime.messages.place import channel_of, for_calibrating
from runtime.models.survey import Survey
from runtime.scene.response import Waves
from runtime.simulate import random_positions, simulate, tag_channel
from runtime.simulate.radio import uncalibrated, unlocked_clocks
from tests.support.common import SMALL, SMALL_FILE

PLACES = [(2.0, 5.0), (4.0, 6.5), (7.0, 6.0), (5.0, 4.0), (3.0, 3.5)]
RADIO = uncalibrated(SMALL, np.random.default_rng(5))
FORMAT = 'bit_rate_hz = {}\ncoding = "manchester"\npreamble = "1111100110100100"\npayload_bits = 16\ncrc = "crc16"\n'
RATE_HZ = 1e5
BIT_RATE_HZ = 5e3
MESSAGES = ("--tag-format", "tag.toml", "--rate-hz", RATE_HZ)
IN_THE_ROOM = ("--scene", SMALL_FILE)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tag.toml").write_text(FORMAT.format(BIT_RATE_HZ))
    return tmp_path


def run(*words):
    """Run a command, and give its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GeoframeWarning)
        main([str(word) for word in words])
    return [str(each.message) for each in caught if each.category is GeoframeWarning]


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def states(rng, messages=2, per_state=10, bad_crcs=False):
    """0 or 1 for each estimate, in whole frames. A bit is longer than a frame, so the tag is slow."""
    form = TagFormat.load("tag.toml")
    halves = [0] * 24
    for _ in range(messages):
        bits = form.message(rng.integers(0, 2, 16, np.uint8)).astype(int)
        bits[-1] ^= bad_crcs
        halves += [*np.column_stack([bits, 1 - bits]).ravel(), *[0] * 24]
    return np.repeat(halves, per_state)


def estimates(seed, place, radio, depth=0.05, scene=SMALL, response=RADIO, room=None, **sending):
    """`radio` is "bare" for no direct path, or "cabled". If "steady" or "unlocked", it has a timing of its own too."""
    rng = np.random.default_rng(seed)
    static = Waves(scene).source_channel() if room is None else room
    level = np.abs(static).mean()
    tag = tag_channel(scene, np.array(place))
    run = states(rng, **sending)[:, None, None] * tag * depth * level / np.abs(tag).mean()
    run = (run + 0.01 * level * noise(rng, *run.shape)).reshape(-1, *scene.frame_shape)
    if radio != "bare":
        run = run + static
    if radio in ("steady", "unlocked"):
        run = run * scene.pilot_response(np.array(rng.uniform(-0.2, 0.2)))
    if radio == "unlocked":
        run = run * unlocked_clocks(scene, rng, len(run))
    return (run * response * rng.uniform(0.5, 2) * np.exp(6j * rng.random())).astype(np.complex64)


def listed(captures, places=PLACES):
    rows = ["file,x,y"]
    for index, (capture, (x, y)) in enumerate(zip(captures, places, strict=True)):
        np.save(f"{index}.npy", capture)
        rows.append(f"{index}.npy,{x},{y}")
    with open("list.csv", "w") as file:
        file.write("\n".join(rows))
    return "list.csv"


def captures_through(radio, places=PLACES, **more):
    return [estimates(seed, place, radio, **more) for seed, place in enumerate(places)]


def suppression_for(radio):
    return ["--suppress"] if radio in ("steady", "unlocked") else []


def likeness(one, other):
    return abs(np.vdot(one, other)) / np.linalg.norm(one) / np.linalg.norm(other)


def assert_places_a_tag(radio):
    """The calibration has the radio's phases, and places a tag that switches far more deeply than its own did."""
    fitted = Calibration.load("calibration.json")
    assert likeness(fitted.response(SMALL)[:, 0], RADIO[:, 0]) > 0.998
    assert bool(fitted.static_response) == bool(suppression_for(radio))
    with Receiver("grid", scene=SMALL, calibration=fitted, suppress=bool(suppression_for(radio))) as receiver:
        messages = list(receiver.messages(estimates(99, (6, 5), radio, depth=0.15), "tag.toml", rate_hz=RATE_HZ))
    np.testing.assert_allclose([each.position for each in messages], [(6, 5)] * 2, atol=0.15)
    return fitted


@pytest.mark.parametrize("radio", ["bare", "cabled", "steady", "unlocked"])
def test_messages_at_several_places_calibrate_a_radio(radio):
    assert not run("calibrate", listed(captures_through(radio)), *IN_THE_ROOM, *MESSAGES, *suppression_for(radio))
    assert min(assert_places_a_tag(radio).place_agreement) > 0.95


@pytest.mark.parametrize("radio", ["bare", "steady", "unlocked"])
def test_messages_at_one_place_calibrate_a_radio(radio, capsys):
    np.save("one.npy", estimates(0, (5, 4), radio, messages=3))
    words = ("--position", 5, 4, "--count", 2, *IN_THE_ROOM, *MESSAGES, *suppression_for(radio))
    assert not run("calibrate", "one.npy", *words)
    assert "from 2 messages" in capsys.readouterr().err
    assert_places_a_tag(radio)


def test_the_level_of_a_tag_with_an_unknown_depth_is_not_trusted():
    np.save("one.npy", estimates(0, (5, 4), "steady"))
    run("calibrate", "one.npy", "--position", 5, 4, *IN_THE_ROOM, *MESSAGES, "--suppress")
    fitted = Calibration.load("calibration.json")
    assert fitted.gain_error_db > 3
    corrected = fitted.static(SMALL) / fitted.response(SMALL)
    np.testing.assert_allclose(np.abs(corrected), np.abs(Waves(SMALL).source_channel()), rtol=0.1)


def test_one_place_on_the_direct_path_is_refused_if_suppression_takes_its_tag():
    np.save("one.npy", estimates(0, (5, 1.2), "unlocked", depth=0.2))
    with pytest.raises(InputError, match="so like the direct path"):
        run("calibrate", "one.npy", "--position", 5, 1.2, *IN_THE_ROOM, *MESSAGES, "--suppress")


def test_a_weak_tag_is_found_whatever_the_cables_delay():
    scene = Scene(region_x=(6, 10), region_y=(9, 13))
    with open("narrow.toml", "w") as file:
        file.write("region_x = [6, 10]\nregion_y = [9, 13]\n")
    response = uncalibrated(scene, np.random.default_rng(0))
    np.save("one.npy", estimates(0, (8, 11), "bare", 0.002, scene, response, messages=3, per_state=8))
    words = ("--scene", "narrow.toml", "--tag-format", "tag.toml", "--rate-hz", 16 * BIT_RATE_HZ)
    run("calibrate", "one.npy", "--position", 8, 11, *words)
    assert likeness(Calibration.load("calibration.json").response(scene), response) > 0.98


def test_raw_iq_calibrates_though_one_recording_has_no_source(folder):
    """A sounding through four antennas, whose first recording is noise."""
    rng = np.random.default_rng(0)
    tones = np.r_[-26:0, 1:27]
    waves = np.exp(2j * np.pi * np.outer(tones, np.arange(64)) / 64 + 1j * np.pi * tones[:, None] ** 2 / 52) / 52**0.5
    np.save("wave.npy", waves.sum(axis=0))
    array = np.array([(0.06 * index, 0, 0) for index in range(4)])
    source = np.array([-6.0, 2, 0])
    geometry = "source = [-6, 2]\nregion_x = [-4, 12]\nregion_y = [3, 15]\ncarrier_hz = 2.44e9\n"
    (folder / "site.toml").write_text(f"{geometry}antenna_positions = {array.tolist()}\n")
    (folder / "tag.toml").write_text(FORMAT.format(312.5e3 / 20))
    own = np.exp(1j * np.array([0, 2.0, -1.0, 3.0]))[:, None]

    def path(start, before_m):
        lengths = before_m + np.linalg.norm(array - start, axis=1)
        return own * np.exp(-2j * np.pi * np.outer(lengths, 2.44e9 + 312.5e3 * tones) / 299792458)

    rows = ["file,x,y"]
    for index, place in enumerate([(1, 8), (0, 12), (9, 9), (6, 13), (10, 5)]):
        point = np.array([*place, 0])
        channel = path(source, 0) + 0.06 * states(rng)[:, None, None] * path(point, np.linalg.norm(point - source))
        samples = (channel @ waves).swapaxes(1, 2).reshape(-1, 4) if index else np.zeros((200_000, 4))
        (samples + 0.03 * noise(rng, *samples.shape)).astype("<c8").tofile(f"{index}.cfile")
        rows.append(f"{index}.cfile,{place[0]},{place[1]}")
    (folder / "list.csv").write_text("\n".join(rows))
    iq = ("--iq", "sounding", "--sounding", "wave.npy", "--sample-rate", 20e6, "--antennas", 4)
    (warned,) = run("calibrate", "list.csv", *iq, "--scene", "site.toml", "--tag-format", "tag.toml")
    assert warned.startswith("list.csv row 2 is left out")
    fitted = Calibration.load("calibration.json")
    np.testing.assert_allclose(fitted.antenna_phase_rad, np.angle(own[:, 0]), atol=0.03)
    assert min(fitted.place_agreement[1:]) > 0.98


def test_places_with_no_good_message_or_with_two_tags_are_named_and_left_out():
    places = [(7.5, 2.5), *PLACES, (2.0, 6.5)]
    captures = captures_through("steady", places)
    captures[0] = estimates(0, places[0], "steady", depth=0)
    captures[2] = estimates(2, places[2], "steady", bad_crcs=True)
    captures[6] = np.concatenate([estimates(6, place, "steady") for place in (places[6], (7, 4))])
    warned = run("calibrate", listed(captures, places), *IN_THE_ROOM, *MESSAGES, "--suppress")
    causes = {2: "no preamble was found", 4: "the CRCs all fail", 8: "more than one tag"}
    for text, (row, cause) in zip(warned, causes.items(), strict=True):
        assert text.startswith(f"list.csv row {row} is left out")
        assert cause in text
    assert np.flatnonzero(assert_places_a_tag("steady").place_agreement).tolist() == [1, 3, 4, 5]


@pytest.mark.parametrize("command", ["calibrate", "survey"])
@pytest.mark.parametrize(
    ("radio", "words", "cause"),
    [
        ("unlocked", MESSAGES, "not locked: pass --suppress"),
        ("steady", ("--tag-format", "tag.toml", "--rate-hz", 2 * RATE_HZ), "Check bit_rate_hz"),
        ("bare", (*MESSAGES, "--suppress"), "has no static response"),
    ],
)
def test_a_mistake_at_every_place_is_one_error(command, radio, words, cause):
    captures = captures_through(radio, PLACES[:2], depth=0.01 if radio == "bare" else 0.05)
    with pytest.raises(InputError, match=f"too few places remain: 0 .* list.csv row 2: .*{cause}.*row 3"):
        main([command, listed(captures, PLACES[:2]), *map(str, [*IN_THE_ROOM, *words])])


def test_captures_with_timings_of_their_own_need_suppression():
    with pytest.raises(InputError, match="a timing of its own: pass --suppress"):
        run("calibrate", listed(captures_through("steady")), *IN_THE_ROOM, *MESSAGES)


@pytest.mark.parametrize("radio", ["steady", "unlocked"])
def test_messages_from_another_room_are_refused(radio):
    captures = captures_through(radio, PLACES[:3])
    captures[1] = estimates(1, PLACES[1], radio, room=tag_channel(SMALL, np.array([3.0, 6.0])))
    with pytest.raises(InputError, match=r"^list.csv row 3: .* not of the same room"):
        run("calibrate", listed(captures, PLACES[:3]), *IN_THE_ROOM, *MESSAGES, "--suppress")


@pytest.mark.parametrize("radio", ["steady", "unlocked"])
def test_a_survey_takes_its_channels_from_messages(radio):
    places = random_positions(SMALL, np.random.default_rng(0), 21)
    captures = captures_through(radio, places, messages=1)
    captures[0] = estimates(0, places[0], radio, depth=0)
    static = Waves(SMALL).source_channel()
    Calibration.of_radio(RADIO[:, 0], 80e-9 * SMALL.pilot_spacing_hz, SMALL, static * RADIO, (0, 0, 0)).save(
        "radio.json"
    )
    words = (*IN_THE_ROOM, *MESSAGES, "--suppress", "--calibration", "radio.json")
    (warned,) = run("survey", listed(captures, places), *words)
    assert warned.startswith("list.csv row 2 is left out: no message was read")
    survey = Survey.load("survey.npz")
    np.testing.assert_allclose(survey.position, places[1:])
    assert likeness(survey.environment, static) > 0.99
    nulls = fitted_away(SMALL, static) if radio == "unlocked" else np.zeros((0, static.size))
    truths = without(tag_channel(SMALL, places[1:]).reshape(20, -1), nulls)
    assert np.median(list(map(likeness, survey.channel, truths))) > 0.98


def test_a_survey_of_frames_goes_on_without_a_place_that_has_no_tag():
    places = random_positions(SMALL, np.random.default_rng(0), 21)
    captures = [simulate(2, 5, scene=SMALL, position=place).frames for place in places]
    captures[4] = simulate(2, -60, scene=SMALL).frames
    assert run("survey", listed(captures, places), *IN_THE_ROOM) == [
        "list.csv row 6 is left out: there is no tag in 4.npy"
    ]
    np.testing.assert_allclose(Survey.load("survey.npz").position, np.delete(places, 4, axis=0))


def test_what_interference_took_from_one_message_is_filled_from_the_others():
    rng = np.random.default_rng(0)
    truth = 30 * noise(rng, 96)
    nothing = np.zeros((0, 96))
    interference = [orthonormal((truth + 30 * noise(rng, 96))[None]), nothing, nothing]
    channels = [without(truth * np.exp(6j * rng.random()) + noise(rng, 96), each) for each in interference]
    with Receiver("grid", scene=SMALL) as receiver:
        stages = receiver._with_message_stages(lambda stages: stages)
        messages = [
            Measurement(y, 1.0, each, nothing, None, None) for y, each in zip(channels, interference, strict=True)
        ]
        known = channel_of(messages, stages)
        assert (len(known.nulls), likeness(known.channel, truth) > 0.999) == (0, True)
        assert len(channel_of(messages[:1], stages).nulls) == 1
        with pytest.raises(InputError, match="too weak"):
            channel_of([messages[1]._replace(channel=noise(rng, 96))], stages)


def test_each_message_is_brought_to_the_anchors_timing():
    rng = np.random.default_rng(0)
    truth = 30 * noise(rng, 8, 12)
    static = Waves(SMALL).source_channel() * RADIO
    nothing = np.zeros((0, 96))
    drifts = SMALL.pilot_response(np.array([0, 0.05, 0.1]))
    messages = [Measurement((truth * d).ravel(), 1.0, nothing, nothing, None, (static * d).ravel()) for d in drifts]
    with Receiver("grid", scene=SMALL, suppress=True) as receiver:
        known = channel_of(messages, receiver._with_message_stages(lambda stages: for_calibrating(stages, Room(SMALL))))
    assert likeness(known.channel, truth) > 0.999
    assert likeness(known.static, static) > 0.999


def test_a_tags_own_mean_is_not_taken_for_a_direct_path():
    """Places on one bearing differ only in delay, as captures with timings of their own do."""
    places = [(3.0, 3.0), (5.0, 5.0), (7.0, 7.0)]
    assert not run("calibrate", listed(captures_through("bare", places), places), *IN_THE_ROOM, *MESSAGES)
    assert min(Calibration.load("calibration.json").place_agreement) > 0.95


def test_nulls_that_hold_most_of_the_tag_do_not_bias_the_radio():
    rng = np.random.default_rng(0)
    known = []
    for place in PLACES:
        channel = (tag_channel(SMALL, np.array(place)) * RADIO).ravel()
        channel *= 100 / np.abs(channel).mean()
        nulls = orthonormal((channel + 50 * noise(rng, 96))[None])
        known.append(KnownChannel(without(channel + noise(rng, 96), nulls).reshape(8, 12), nulls, None))
    fitted = calibrate_with(lambda each, at, scene, _: ChannelObservation(each, at, scene), known, PLACES, SMALL, False)
    assert likeness(fitted.response(SMALL), RADIO) > 0.9999
    assert min(fitted.place_agreement) > 0.99
