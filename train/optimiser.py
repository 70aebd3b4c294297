"""Muon for the hidden matrices and AdamW for the rest, with state that fits in a safetensors file."""

import torch
from torch import Tensor, nn

_SMALLEST_MUON_SIDE = 12


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, orthogonalised by Newton-Schulz steps (Jordan et al., 2024).

    `torch.optim.Muon` iterates in bfloat16, which most CPUs emulate slowly, and takes no
    convolution kernels. Updates are scaled to AdamW's size, so that both share one rate.
    """

    def __init__(self, parameters: list[nn.Parameter], rate: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": rate, "weight_decay": weight_decay, "momentum": 0.9})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                velocity = self.state[parameter].setdefault("velocity", torch.zeros_like(parameter))
                velocity.lerp_(parameter.grad, 1 - group["momentum"])
                update = _orthogonalise(parameter.grad.lerp(velocity, group["momentum"]).flatten(1))
                parameter.mul_(1 - group["lr"] * group["weight_decay"])
                parameter.add_(update.reshape_as(parameter), alpha=-0.2 * group["lr"] * max(update.shape) ** 0.5)


def _orthogonalise(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445)
    return matrix


class Optimiser:
    def __init__(self, network: nn.Module, rate: float, weight_decay: float, muon: bool) -> None:
        self.parameters = dict(network.named_parameters())
        matrices: list[nn.Parameter] = []
        others: list[nn.Parameter] = []
        for parameter in self.parameters.values():
            hidden = parameter.ndim > 1 and min(parameter.shape[:2]) >= _SMALLEST_MUON_SIDE
            (matrices if muon and hidden else others).append(parameter)
        self.parts: list[torch.optim.Optimizer] = [torch.optim.AdamW(others, rate, weight_decay=weight_decay)]
        if matrices:
            self.parts.append(Muon(matrices, rate, weight_decay))

    def step(self, rate: float, clip: float = 5.0) -> None:
        nn.utils.clip_grad_norm_(self.parameters.values(), clip, error_if_nonfinite=True)
        for part in self.parts:
            part.param_groups[0]["lr"] = rate
            part.step()
            part.zero_grad()

    def state(self) -> dict[str, Tensor]:
        return {
            f"{name}/{key}": value
            for name, parameter in self.parameters.items()
            for part in self.parts
            for key, value in part.state.get(parameter, {}).items()
        }

    def restore(self, state: dict[str, Tensor]) -> None:
        for entry, value in state.items():
            name, key = entry.split("/")
            parameter = self.parameters[name]
            part = self.parts[-1] if key == "velocity" else self.parts[0]
            part.state[parameter][key] = value.clone() if key == "step" else value.to(parameter.device, copy=True)
