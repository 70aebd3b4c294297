"""Estimates on an even grid of time."""

import numpy as np
import pytest

from runtime.messages.run import Steady
from runtime.messages.window import Windows


@pytest.mark.parametrize("seed", range(20))
def test_each_window_holds_the_mean_of_each_samples_estimates(seed):
    rng = np.random.default_rng(seed)
    steps = rng.choice([1, 0, 3, 90], 300, p=[[1, 0, 0, 0], [0.9, 0.04, 0.05, 0.01], [0.4, 0.5, 0.1, 0]][seed % 3])
    numbers, estimates = np.cumsum(steps), rng.normal(size=(300, 4)).view(complex).astype(np.complex64)
    parts = np.split(np.arange(300), np.unique(rng.integers(1, 300, 25)))
    runs = (Steady(estimates[part], numbers[part] + 0.5, np.zeros((0, 2)), None) for part in parts)
    seen = set()
    for window in Windows(0.0, 1.0, span=7, hop=12, entries=2)(runs):
        for number, (sample, count) in enumerate(zip(window.samples, window.counts, strict=True), window.first):
            its_own = estimates[numbers == number]
            assert count == len(its_own)
            np.testing.assert_allclose(sample, its_own.sum(axis=0) / max(count, 1), atol=1e-5)
            seen.add(number)
    assert seen >= set(numbers)
