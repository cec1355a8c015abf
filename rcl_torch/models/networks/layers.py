"""A `Network` as ordinary layers, and the conversion between those and its flat weights."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from rcl_torch.models.networks import step_functions
from rcl_torch.models.networks.network import Network, Weights

_ACTIVATIONS = {"elu": nn.ELU, "relu": nn.ReLU, "silu": nn.SiLU, "hardswish": nn.Hardswish}


class StepFunctions(nn.Module):
    """The sum of one step function for each scaled covariate: (B, p) → (B, 1)."""

    def __init__(self, jumps: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.zeros(1, jumps)), nn.Parameter(torch.zeros(1))

    def forward(self, x: Tensor) -> Tensor:
        jumps = self.weight[None]
        places = step_functions.places(x.detach()[None], jumps.shape[-1])
        return step_functions.heights(jumps, places)[0].T + self.bias

    def extra_repr(self) -> str:
        return f"jumps={self.weight.shape[1]}"


def build_layers(network: Network, trunk: nn.Module | None = None) -> dict[str, nn.Module | None]:
    """The trunk, heads, propensity and jumps of the network, with weights yet to be loaded.

    `trunk` takes the place of the network's own.
    """
    activation = _ACTIVATIONS[network.recipe.activation]

    def chain(part: str) -> nn.Sequential:
        layers: list[nn.Module] = []
        for layer in network.layers[part]:
            layers += [_linear(layer.inputs, layer.outputs), activation()]
        return nn.Sequential(*(layers if part == "trunk" else layers[:-1]))

    jumps = network.layers["jumps"]
    return {
        "trunk": chain("trunk") if trunk is None else trunk,
        "heads": nn.ModuleList(chain("heads") for _ in range(network.n_arms)),
        "propensity": chain("propensity"),
        "jumps": StepFunctions(jumps[0].inputs) if jumps else None,
    }


def named_weights(network: Network, flat: Tensor) -> dict[str, Tensor]:
    """One member's flat weights, (P,), under their names in the layers' `state_dict`."""
    weights = network.unpack(flat[None])
    named: dict[str, Tensor] = {}
    for part, depth, names in _layout(network):
        matrices, biases = (whole[0].chunk(len(names)) for whole in weights[part][depth])
        for name, matrix, bias in zip(names, matrices, biases, strict=True):
            named |= {f"{name}.weight": matrix, f"{name}.bias": bias[:, 0]}
    return named


def stacked_weights(network: Network, named: Mapping[str, Tensor]) -> Weights:
    """The reverse: the layers' parameters as a stack of one, which gradients pass through.

    A layer that has been swapped for another kind has no weights there, and so no penalty.
    """
    weights: Weights = {part: [] for part in network.layers}
    for part, depth, names in _layout(network):
        layer = network.layers[part][depth]
        keys = [(f"{name}.weight", f"{name}.bias") for name in names]
        if all(b in named and w in named for w, b in keys) and all(
            named[w].shape == (layer.outputs, layer.inputs) for w, _ in keys
        ):
            matrix, bias = (
                torch.cat([named[key] for key in kind]) for kind in zip(*keys, strict=True)
            )
        else:
            some = next(iter(named.values()))
            matrix, bias = some.new_zeros(0, 0), some.new_zeros(0)
        weights[part].append((matrix[None], bias[None, :, None]))
    return weights


def split_optimiser(network: Network, state: dict[str, Any], names: list[str]) -> None:
    """Turn the state of an optimiser of the flat weights into that of the named parameters."""
    flat = state["state"].pop(0, {})
    moments = {key: named_weights(network, v[0]) for key, v in flat.items() if v.ndim}
    for index, name in enumerate(names) if flat else ():
        own = flat | {key: named[name] for key, named in moments.items()}
        state["state"][index] = {key: value.clone() for key, value in own.items()}
    state["param_groups"][0]["params"] = list(range(len(names)))


def _layout(network: Network) -> Iterator[tuple[str, int, list[str]]]:
    """Each stacked layer's part and depth, and the names of the modules side by side in it."""
    for part, layers in network.layers.items():
        for depth in range(len(layers)):
            if part == "heads":
                yield part, depth, [f"heads.{arm}.{2 * depth}" for arm in range(network.n_arms)]
            else:
                yield part, depth, [part if part == "jumps" else f"{part}.{2 * depth}"]


def _linear(inputs: int, outputs: int) -> nn.Linear:
    """A layer that draws nothing from torch's generator."""
    return nn.utils.skip_init(nn.Linear, inputs, outputs, device=torch.get_default_device())
