"""How to train: the paper's optimiser settings, or a recipe that fits a CPU."""

from dataclasses import dataclass

WARM_UP_STEPS = 60


@dataclass(frozen=True)
class Recipe:
    steps: int
    batch: int
    rate: float
    weight_decay: float
    #: Muon, a tabulated evidence encoder, and a rate that warms up and then decays.
    fast: bool
    #: The share of the steps taken on the lattice window, before finishing on the network's own lattice.
    window_share: float = 0.0
    #: Give more weight to the hard tags, and the losses that decide RMSE and BER: see `train.emphasis`.
    emphasis: bool = False

    @property
    def window_steps(self) -> int:
        return round(self.steps * self.window_share)

    def rate_at(self, step: int) -> float:
        """The warm-up repeats where the lattice changes, since GroupNorm's statistics jump there."""
        if not self.fast:
            return self.rate
        since = step - self.window_steps if step >= self.window_steps else step
        warm_up = max(1, min(WARM_UP_STEPS, self.steps // 20))
        return self.rate * min(1.0, (since + 1) / warm_up) * (1 - step / self.steps)


RECIPES = {
    "fast": Recipe(steps=6000, batch=16, rate=3e-3, weight_decay=0.02, fast=True, window_share=0.82),
    "finish": Recipe(4400, batch=16, rate=1.5e-3, weight_decay=0.02, fast=True, window_share=0.72, emphasis=True),
    "paper": Recipe(steps=100_000, batch=8, rate=2e-4, weight_decay=1e-5, fast=False),
}
#: For CFGC-Net. The paper gives its optimiser and its objective, but not its number of steps.
FUSION_RECIPES = {
    "fast": Recipe(steps=900, batch=32, rate=2e-3, weight_decay=0.05, fast=True, emphasis=True),
    "paper": Recipe(steps=6000, batch=8, rate=2e-4, weight_decay=1e-5, fast=False),
}


def site_recipe(positions: int) -> Recipe:
    """For a site's network. A larger survey is trained on for longer."""
    return Recipe(min(max(positions // 2, 600), 20_000), batch=256, rate=2e-3, weight_decay=0.05, fast=True)
