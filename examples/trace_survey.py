"""Trace a floor plan with Sionna RT, and write a survey of it without walking the floor.

python examples/trace_survey.py examples/hall/plan.toml hall.npz --positions 6000
"""

import argparse
import difflib
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from runtime import InputError, Scene
from runtime.cli.command import positive_int, run_command, say
from runtime.common.arrays import Array
from runtime.common.text import read_toml, unquoted
from runtime.models.survey import Survey
from runtime.scene import values
from runtime.scene.file import as_scene
from runtime.simulate import generator, random_positions

#: Version 2 adds `ceiling` and `[tolerance]`.
FORMAT_VERSION = 2
_THICKNESS_M = 0.2
#: Rays from each end. Every ray only proposes a sequence of surfaces, so a plain room needs few.
_RAYS = 20_000
#: Positions that are traced at once. With a tolerance, each batch is in a room of its own.
_BATCH = 100
_Table = TypeVar("_Table", "Box", "Tolerance")


@dataclass(frozen=True)
class Box:
    """The room, or an obstacle that stands on its floor."""

    x: tuple[float, float]
    y: tuple[float, float]
    height_m: float
    material: str
    ceiling: bool = False


@dataclass(frozen=True)
class Tolerance:
    """How far the room as built may be from its plan, each way."""

    walls_m: float = 0.0
    obstacles_m: float = 0.0
    tag_height_m: float = 0.0
    #: Whether the ceiling is in doubt. Half of the rooms then have one.
    ceiling: bool = False


def _table(kind: type[_Table], table: dict[str, Any]) -> _Table:
    known = [field.name for field in fields(kind)]
    read: dict[str, Any] = {}
    for key, value in table.items():
        if key not in known:
            raise InputError(f"unknown key {key!r}: did you mean '{difflib.get_close_matches(key, known, 1, 0)[0]}'?")
        if key == "ceiling" and not isinstance(value, bool):
            raise InputError(f"ceiling must be true or false, not {value!r}")
        check = values.pair if key in ("x", "y") else values.height if key.endswith("_m") else None
        read[key] = check(key, unquoted(value)) if check else value
    return kind(**read)


@dataclass(frozen=True)
class Plan:
    room: Box
    obstacles: list[Box]
    tolerance: Tolerance
    bounces: int
    #: The scene, with the plan's carrier and heights where it states none of its own.
    scene: Scene

    @classmethod
    def load(cls, path: Path, scene: Scene) -> "Plan":
        plan = read_toml(path, "floor plan")
        if plan.get("format_version", 1) not in (1, FORMAT_VERSION):
            raise InputError(f"floor plan {path} is of a newer format: upgrade geoframe")
        try:
            if not (scene.source_height_m or scene.receiver_height_m or scene.tag_height_m):
                height = plan["antenna_height_m"]
                scene = replace(scene, source_height_m=height, receiver_height_m=height, tag_height_m=height)
            return cls(
                room=_table(Box, plan["room"]),
                obstacles=[_table(Box, each) for each in plan.get("obstacle", [])],
                tolerance=_table(Tolerance, plan.get("tolerance", {})),
                bounces=plan["bounces"],
                scene=replace(scene, carrier_hz=scene.carrier_hz or plan["carrier_hz"]),
            )
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"floor plan {path} lacks a key or has a bad value: {error}") from error

    def as_built(self, rng: np.random.Generator) -> "Plan":
        """One room within the tolerance. Each wall moves on its own, and each obstacle as a whole."""
        tolerance = self.tolerance
        if tolerance == Tolerance():
            return self

        def moved(box: Box, by: Array) -> Box:
            return replace(box, x=tuple(box.x + by[0]), y=tuple(box.y + by[1]))

        room = moved(self.room, tolerance.walls_m * rng.uniform(-1, 1, (2, 2)))
        room = replace(room, ceiling=bool(rng.integers(2)) if tolerance.ceiling else room.ceiling)
        obstacles = [moved(each, tolerance.obstacles_m * rng.uniform(-1, 1, 2)) for each in self.obstacles]
        return replace(self, room=room, obstacles=obstacles)

    def tag_points(self, rng: np.random.Generator, count: int) -> Array:
        """Up to `count` points (x, y, z) of the region that are not inside an obstacle."""
        places = random_positions(self.scene, rng, count)
        for box in self.obstacles:
            low, high = np.transpose([box.x, box.y])
            places = places[((places < low) | (places > high)).any(axis=1)]
        lowest, highest = np.add(self.scene.tag_heights, [-self.tolerance.tag_height_m, self.tolerance.tag_height_m])
        heights = rng.uniform(max(lowest, 0), highest, len(places)) if lowest < highest else [lowest] * len(places)
        return np.column_stack([places, heights])


def _object(rt: Any, name: str, box: Box, floor: bool, lid: bool) -> Any:
    import mitsuba

    (x0, x1), (y0, y1) = box.x, box.y
    corners = [(x, y, z) for z in (0, box.height_m) for x, y in ((x0, y0), (x1, y0), (x1, y1), (x0, y1))]
    sides = [(i, (i + 1) % 4, (i + 1) % 4 + 4, i + 4) for i in range(4)] + [(0, 1, 2, 3)] * floor + [(4, 5, 6, 7)] * lid
    triangles = [each for a, b, c, d in sides for each in ((a, b, c), (a, c, d))]
    mesh = mitsuba.Mesh(name, len(corners), len(triangles))
    buffers = mitsuba.traverse(mesh)
    buffers["vertex_positions"] = np.ravel(corners).astype(np.float32)
    buffers["faces"] = np.ravel(triangles).astype(np.uint32)
    buffers.update()
    try:
        material = rt.ITURadioMaterial(f"{name}-material", box.material, thickness=_THICKNESS_M)
    except ValueError as error:
        raise InputError(f"the floor plan has a bad material: {error}") from error
    return rt.SceneObject(mi_mesh=mesh, name=name, radio_material=material)


class Tracer:
    """With `plane_waves`, rays are traced to the array's middle alone."""

    def __init__(self, plan: Plan, plane_waves: bool) -> None:
        import sionna.rt as rt

        self._rt, self._plan, self._plane_waves, self._solver = rt, plan, plane_waves, rt.PathSolver()
        self._world = world = rt.load_scene()
        world.frequency = plan.scene.carrier_hz
        obstacles = [_object(rt, f"obstacle-{n}", box, floor=False, lid=True) for n, box in enumerate(plan.obstacles)]
        world.edit(add=[_object(rt, "room", plan.room, floor=True, lid=plan.room.ceiling), *obstacles])
        world.rx_array = self._array(np.zeros((1, 3)))

    def _array(self, offsets_m: Array) -> Any:
        import mitsuba

        pattern = self._rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V").antenna_pattern
        wavelengths = (offsets_m / self._plan.scene.wavelength_m).astype(np.float32)
        return self._rt.AntennaArray(pattern, mitsuba.Point3f(*wavelengths.T.copy()))

    def _link(self, end: Array, offsets_m: Array, points: Array) -> Array:
        """The channel between antennas about `end` and each of `points`: (points, antennas, pilots)."""
        rt, world, scene = self._rt, self._world, self._plan.scene
        world.tx_array = self._array(offsets_m)
        devices = [rt.Transmitter("end", position=end.tolist())]
        devices += [rt.Receiver(f"place-{n}", position=point.tolist()) for n, point in enumerate(points)]
        for device in devices:
            world.add(device)
        paths = self._solver(
            world,
            max_depth=self._plan.bounces,
            samples_per_src=_RAYS,
            synthetic_array=self._plane_waves,
            refraction=False,
        )
        offsets_hz = (scene.pilot_offsets - scene.pilot_offsets[-1] / 2) * scene.pilot_spacing_hz
        response = paths.cfr(offsets_hz.astype(np.float32), normalize_delays=False, out_type="numpy")
        for device in devices:
            world.remove(device.name)
        return response[:, 0, 0, :, 0]

    def to_array(self, points: Array) -> Array:
        return self._link(self._plan.scene.receiver_point, self._plan.scene.antenna_offsets, points)

    def tags(self, points: Array) -> Array:
        return self._link(self._plan.scene.source_point, np.zeros((1, 3)), points) * self.to_array(points)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("plan", type=Path, help="the floor plan, in TOML")
    parser.add_argument("output", type=Path, help="the survey file to write")
    parser.add_argument("--scene", type=Path, help="a scene in TOML (default: the paper's)")
    parser.add_argument("--positions", type=positive_int, default=6000, help="default: %(default)s")
    parser.add_argument("--split", choices=("train", "validation", "test"), default="train", help="of the positions")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    scene = as_scene(options.scene)
    plan, plane_waves = Plan.load(options.plan, scene), scene.carrier_hz is None
    environment = Tracer(plan, plane_waves).to_array(plan.scene.source_point[None])[0]
    rng = generator(options.split, options.seed, 1 << 26)
    found: list[tuple[Array, Array]] = []
    with tqdm(total=options.positions, unit="position", disable=None) as bar:
        while len(found) < options.positions:
            built = plan.as_built(rng)
            points = built.tag_points(rng, _BATCH)
            channels = Tracer(built, plane_waves).tags(points) if len(points) else np.zeros((0, 1, 1))
            if not channels.any():
                raise InputError("no path reaches the region: check that the source and the receiver are in the room")
            found += [(point[:2], channel) for point, channel in zip(points, channels, strict=True) if channel.any()]
            bar.update(min(len(found), options.positions) - bar.n)
    position, channel = (np.array(column[: options.positions]) for column in zip(*found, strict=True))
    Survey(scene, position, channel, environment).save(options.output)
    say(f"wrote {options.output}; next: python -m train --survey {options.output} --output runs/site")


if __name__ == "__main__":
    run_command(main)
