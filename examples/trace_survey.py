"""Trace a floor plan with Sionna RT, and write a survey of it without walking the floor.

python examples/trace_survey.py examples/hall/plan.toml hall.npz --positions 6000
"""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from runtime import InputError, Scene
from runtime.cli.command import positive_int, run_command, say
from runtime.common.arrays import Array
from runtime.common.text import read_toml, unquoted
from runtime.models.survey import Survey
from runtime.scene.file import as_scene
from runtime.simulate import generator, random_positions

_THICKNESS_M = 0.2
#: Rays from each end. Every ray only proposes a sequence of surfaces, so a plain room needs few.
_RAYS = 20_000
_BATCH = 500


def _box(rt: Any, name: str, part: dict[str, Any], lid: bool) -> Any:
    """Four walls, with a lid (an obstacle) or a floor (the room)."""
    import mitsuba

    (x0, x1), (y0, y1), height = (unquoted(part[key]) for key in ("x", "y", "height_m"))
    corners = [(x, y, z) for z in (0, height) for x, y in ((x0, y0), (x1, y0), (x1, y1), (x0, y1))]
    sides = [(i, (i + 1) % 4, (i + 1) % 4 + 4, i + 4) for i in range(4)] + [(4, 5, 6, 7) if lid else (0, 1, 2, 3)]
    triangles = [each for a, b, c, d in sides for each in ((a, b, c), (a, c, d))]
    mesh = mitsuba.Mesh(name, len(corners), len(triangles))
    buffers = mitsuba.traverse(mesh)
    buffers["vertex_positions"] = np.ravel(corners).astype(np.float32)
    buffers["faces"] = np.ravel(triangles).astype(np.uint32)
    buffers.update()
    material = rt.ITURadioMaterial(f"{name}-material", part["material"], thickness=_THICKNESS_M)
    return rt.SceneObject(mi_mesh=mesh, name=name, radio_material=material)


class Tracer:
    def __init__(self, plan: dict[str, Any], scene: Scene) -> None:
        import sionna.rt as rt

        self._rt, self._plan, self._scene, self._solver = rt, plan, scene, rt.PathSolver()
        self._world = world = rt.load_scene()
        world.frequency = scene.carrier_hz or plan["carrier_hz"]
        obstacles = [_box(rt, f"obstacle-{n}", part, lid=True) for n, part in enumerate(plan.get("obstacle", []))]
        world.edit(add=[_box(rt, "room", plan["room"], lid=False), *obstacles])
        world.rx_array = self._array(1)

    def _array(self, antennas: int) -> Any:
        spacing = self._scene.spacing_wavelengths
        return self._rt.PlanarArray(
            num_rows=1, num_cols=antennas, horizontal_spacing=spacing, pattern="iso", polarization="V"
        )

    def link(self, end: tuple[float, float], antennas: int, places: Array) -> Array:
        """The channel between an array at `end` and each of `places`: (places, antennas, pilots)."""
        rt, world, scene, height = self._rt, self._world, self._scene, self._plan["antenna_height_m"]
        world.tx_array = self._array(antennas)
        turn = math.atan2(*scene.axis[::-1]) - math.pi / 2  # Sionna's arrays lie along y
        devices = [rt.Transmitter("end", position=[*end, height], orientation=[turn, 0, 0])]
        devices += [rt.Receiver(f"place-{n}", position=[*place.tolist(), height]) for n, place in enumerate(places)]
        for device in devices:
            world.add(device)
        paths = self._solver(
            world,
            max_depth=self._plan["bounces"],
            samples_per_src=_RAYS,
            synthetic_array=scene.carrier_hz is None,
            refraction=False,
        )
        offsets_hz = (scene.pilot_offsets - scene.pilot_offsets[-1] / 2) * scene.pilot_spacing_hz
        response = paths.cfr(offsets_hz.astype(np.float32), normalize_delays=False, out_type="numpy")
        for device in devices:
            world.remove(device.name)
        return response[:, 0, 0, :, 0]

    def tags(self, places: Array) -> Array:
        scene = self._scene
        return self.link(scene.source, 1, places) * self.link(scene.receiver, scene.antennas, places)


def _in_the_open(plan: dict[str, Any], places: Array) -> Array:
    outside = np.ones(len(places), bool)
    for part in plan.get("obstacle", []):
        low, high = np.transpose([unquoted(part["x"]), unquoted(part["y"])])
        outside &= ((places < low) | (places > high)).any(axis=1)
    return places[outside]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("plan", type=Path, help="the floor plan, in TOML")
    parser.add_argument("output", type=Path, help="the survey file to write")
    parser.add_argument("--scene", type=Path, help="a scene in TOML (default: the paper's)")
    parser.add_argument("--positions", type=positive_int, default=6000, help="default: %(default)s")
    parser.add_argument("--split", choices=("train", "validation", "test"), default="train", help="of the positions")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    plan, scene = read_toml(options.plan, "floor plan"), as_scene(options.scene)
    if plan.get("format_version", 1) != 1:
        raise InputError(f"floor plan {options.plan} is of a newer format: upgrade geoframe")
    try:
        tracer = Tracer(plan, scene)
        environment = tracer.link(scene.receiver, scene.antennas, np.array([scene.source]))[0]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"floor plan {options.plan} lacks a key or has a bad value: {error}") from error
    rng = generator(options.split, options.seed, 1 << 26)
    found: dict[tuple[float, ...], tuple[Array, Array]] = {}
    with tqdm(total=options.positions, unit="position", disable=None) as bar:
        while len(found) < options.positions:
            places = _in_the_open(plan, random_positions(scene, rng, min(_BATCH, 2 * options.positions)))
            channels = tracer.tags(places) if len(places) else np.zeros((0, 1, 1))
            if not channels.any():
                raise InputError("no path reaches the region: check that the source and the receiver are in the room")
            reached = zip(places, channels, strict=True)
            found |= {tuple(place.round(3)): (place, channel) for place, channel in reached if channel.any()}
            bar.update(min(len(found), options.positions) - bar.n)
    position, channel = (np.array(column[: options.positions]) for column in zip(*found.values(), strict=True))
    Survey(scene, position, channel, environment).save(options.output)
    say(f"wrote {options.output}; next: python -m train --survey {options.output} --output runs/site")


if __name__ == "__main__":
    run_command(main)
