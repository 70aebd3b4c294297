"""Training a site's network on a survey, and calibrating its radius and its fit on positions held out."""

import math
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from tqdm import trange

from runtime.common.arrays import Array
from runtime.models.architecture import Site
from runtime.models.fingerprint import ExpectedSpectra, Fingerprints, own_radius
from runtime.models.folder import WEIGHTS, Model
from runtime.models.survey import Survey, place_numbers
from runtime.simulate import generator
from train.checkpoint import Checkpoint
from train.loop import CHECKPOINT_SECONDS
from train.optimiser import Optimiser
from train.recipes import Recipe
from train.site_data import Examples, in_noise, unit_energy
from train.site_network import SiteNet

WIDTHS = (256, 256, 256)
#: The region has about this many cells, or one for each few positions of a small survey.
_CELLS, _POSITIONS_A_CELL = 225, 4
_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 1000
#: The radius and the fit are calibrated at the energies of the paper's -20 and -10 dB.
_ENERGIES = (330.0, 3300.0)
_STREAM = 5 << 27


def site_for(survey: Survey) -> Site:
    extent, cells = np.ptp(survey.scene.corners, axis=0), min(_CELLS, len(survey.position) / _POSITIONS_A_CELL)
    across = np.maximum(np.round(extent / math.sqrt(extent.prod() / cells)), 1)
    return Site(WIDTHS, (int(across[0]), int(across[1])))


def held_out_scores(network: SiteNet, survey: Survey, rows: Array, site: Site, table: Array, seed: int) -> Array:
    """The error, the network's own radius and the fit, at each of `_ENERGIES`: (3, energies, trials)."""
    prints, rng, scores = Fingerprints(survey.scene), generator("validation", seed, _STREAM), []
    rows = np.tile(rows, math.ceil(500 / len(rows)))
    for energy in _ENERGIES:
        spectra = prints.spectra(in_noise(unit_energy(survey.channel[rows]), energy, rng))
        with torch.no_grad():
            out = [each.numpy() for each in network(torch.from_numpy(prints.features(spectra)))[:4]]
        fit = prints.explained(spectra, ExpectedSpectra(site, survey.scene, table)(out[0]))
        scores.append([np.linalg.norm(out[0] - survey.position[rows], axis=1), own_radius(*out), fit])
    return np.array(scores).swapaxes(0, 1)


def _split(survey: Survey, seed: int) -> tuple[Array, Array]:
    """The rows that are held out, and those to train on. A position's repeats stay on one side."""
    order = generator("train", seed, _STREAM).permutation(len(survey.position))
    places = place_numbers(survey.position)[order]
    in_order = places[np.sort(np.unique(places, return_index=True)[1])]
    held = np.isin(places, in_order[: min(max(round(_HELD_OUT_SHARE * len(in_order)), 5), _MOST_HELD_OUT)])
    return order[held], order[~held]


def train_site(
    survey: Survey, checkpoint: Path, recipe: Recipe, seed: int, record: dict[str, Any], site: Site | None = None
) -> Model:
    """Writes the model into the checkpoint's folder. A checkpoint that is there already is resumed."""
    site, scene, folder = site or site_for(survey), survey.scene, checkpoint.parent
    held_out, rows = _split(survey, seed)
    examples = Examples(scene, survey.position[rows], survey.channel[rows], survey.environment)
    torch.manual_seed(seed)
    network, first = SiteNet(scene, site), 0
    optimiser = Optimiser(network, recipe.rate, recipe.weight_decay, muon=False)
    settings = {
        "survey": survey.digest(),
        "scene": scene.settings(),
        "network": asdict(site),
        "recipe": asdict(recipe),
        "seed": seed,
    }
    if checkpoint.exists():
        saved = Checkpoint.load(checkpoint, settings)
        network.load_state_dict(saved.weights)
        optimiser.restore(saved.optimiser)
        first = saved.step
    saved_at, interval = time.monotonic(), 0.1 if sys.stderr.isatty() else 30.0
    for step in trange(
        first, recipe.steps, initial=first, total=recipe.steps, mininterval=interval, maxinterval=interval
    ):
        features, position = map(
            torch.from_numpy, examples.batch(generator("train", seed, _STREAM, step), recipe.batch)
        )
        network.loss(network(features), position).backward()
        optimiser.step(recipe.rate_at(step))
        if step + 1 == recipe.steps or time.monotonic() - saved_at > CHECKPOINT_SECONDS:
            Checkpoint(step + 1, settings, network.state_dict(), optimiser.state()).save(checkpoint)
            saved_at = time.monotonic()

    # Half precision halves the file, and the network is calibrated as it is stored.
    weights = {name: value.half() for name, value in network.state_dict().items()}
    network.load_state_dict(weights)
    table = examples.mean_spectra(scene, site)
    error, radius, fit = held_out_scores(network, survey, held_out, site, table, seed)
    covered = min(0.95 * (1 + 1 / len(held_out)), 1)  # few positions must be covered more fully, to promise as much
    scale = np.clip(np.quantile(error / radius, covered), 0.1, 100)
    site = replace(
        site, radius_scale=float(scale), usual_fit=float(np.median(fit)), poor_fit=float(np.quantile(fit, 0.005))
    )
    medians = " and ".join(f"{np.median(each):.2f}" for each in error)
    print(
        f"on {len(held_out)} held-out positions: median error {medians} m, for a weak and a strong tag", file=sys.stderr
    )
    tensors = {name: value.numpy() for name, value in weights.items()}
    tensors |= {"expected": table, "examples": unit_energy(survey.channel[held_out[:8]])[..., None].view(np.float32)}
    training = {"network": record | {"survey_sha256": survey.digest(), "positions": len(survey.position)}}
    return Model.of_site(folder, scene, site, training, {}).save({WEIGHTS: safetensors.numpy.save(tensors)})
