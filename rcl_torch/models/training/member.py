"""One split's network: what it learnt, how it predicts, and how it is stored."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np
import torch
from lightning_fabric.utilities import move_data_to_device
from torch import Tensor, nn

from rcl_torch.errors import InputError
from rcl_torch.models.networks.network import Network
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.models.training import factory
from rcl_torch.models.training.loading import Loader, Reader
from rcl_torch.tables.inputs import Inputs

Weights = dict[str, Tensor]


@dataclass
class Member:
    """g = unscaled(module's g + z · slopes), for the scaled covariates z. It rests on the host.

    Attributes:
        seed: Built the module, and ordered its batches.
        work: The multiplications in a step, which choose the device.
        kept: The learnt weights that predict g, and those that predict π. They may be one.
    """

    module: nn.Module
    scaler: Scaler
    seed: int
    batch_size: int
    work: float
    slopes: Tensor | None = None
    kept: list[Weights] = field(default_factory=list)

    def reader(self, x: np.ndarray, inputs: Inputs | None, settings: Mapping[str, Any]) -> Reader:
        """Serves these covariates and inputs as the module takes them."""
        learnt = (p.dtype for p in self.module.parameters() if p.requires_grad)
        dtype = next(learnt, torch.float32)
        return Reader(x, inputs, self.scaler, dtype, settings, slopes=self.slopes)

    @torch.no_grad()
    def outputs(
        self, reader: Reader, rows: np.ndarray, n_arms: int, device: torch.device
    ) -> list[Tensor]:
        """Scaled g and π, each (rows, n), in float64 on the host; then any features of inputs.

        The features are the third output of `forward`, or else what a built-in trunk gives.
        """
        module, (for_g, for_pi), batches = self.module, self.kept, []
        encoded: list[Tensor] = []
        with ExitStack() as stack:
            loader = stack.enter_context(closing(Loader.in_order(reader, rows, self.batch_size)))
            stack.callback(module.cpu)
            module.to(device).eval()
            if reader.inputs and isinstance(module, Network):
                hook = module.trunk.register_forward_hook(lambda *call: encoded.append(call[-1]))
                stack.enter_context(hook)
            for batch, (own, _) in zip(loader, loader.orders(), strict=True):
                sent = move_data_to_device(batch, device)
                if for_pi is not for_g:
                    module.load_state_dict(for_pi, strict=False)
                    apart = factory.outputs(module, sent, n_arms, len(own))[1]
                    module.load_state_dict(for_g, strict=False)
                g, logits, *features = factory.outputs(module, sent, n_arms, len(own))
                g, logits = torch.stack([g, logits if for_pi is for_g else apart]).cpu().double()
                g = g.sigmoid() if factory.is_binary(module) else g
                if self.slopes is not None:
                    z = batch.keywords["covariates"] if reader.inputs else batch.args[0]
                    g = g + z.float() @ self.slopes
                features = (features or encoded[-1:]) if reader.inputs else []
                flat = [part.reshape(len(own), -1).float().cpu() for part in features]
                batches.append([g.T, logits.softmax(0).T, *flat])
                encoded.clear()
        return [torch.cat(parts) for parts in zip(*batches, strict=True)]

    def adopt(self, kept: list[Weights]) -> None:
        """Take these weights for g and for π, and go to the host."""
        on_host = {id(own): {name: v.cpu() for name, v in own.items()} for own in kept}
        self.kept = [on_host[id(own)] for own in kept]
        self.module.cpu().load_state_dict(self.kept[0], strict=False)

    def state(self) -> dict[str, Any]:
        """For a saved study. It holds no frozen weights, only a sum by which to recognise them."""

        def arrays(weights: Weights) -> dict[str, Any]:
            plain = {k: v.float() if v.dtype == torch.bfloat16 else v for k, v in weights.items()}
            return {name: (v.numpy(), list(v.shape)) for name, v in plain.items()}

        for_g, for_pi = self.kept
        return {
            "seed": self.seed,
            "batch_size": self.batch_size,
            "work": None if self.work == inf else self.work,
            "frozen": self._frozen_sum(),
            "scaler": {name: v.numpy() for name, v in self.scaler.state_dict().items()},
            "slopes": None if self.slopes is None else self.slopes.numpy(),
            "weights": arrays(for_g),
            "propensity_weights": None if for_pi is for_g else arrays(for_pi),
        }

    @classmethod
    def restore(cls, module: nn.Module, saved: dict[str, Any], n_covariates: int) -> "Member":
        """From a fresh `module`, and what `state` gave."""
        scaler, slopes = Scaler(n_covariates), saved.get("slopes")
        scaler.load_state_dict({name: torch.tensor(v) for name, v in saved["scaler"].items()})
        work = inf if saved["work"] is None else saved["work"]
        slopes = None if slopes is None else torch.tensor(slopes)
        member = cls(module, scaler, saved["seed"], saved["batch_size"], work, slopes)
        kept = [
            {name: torch.tensor(values).view(shape) for name, (values, shape) in own.items()}
            for own in filter(None, (saved["weights"], saved.get("propensity_weights")))
        ]
        wrong = InputError(
            "The model differs from the one that the study was run with, in its layers or its "
            "frozen weights. Give load_study the same one."
        )
        try:
            member.adopt([kept[0], kept[-1]])
        except RuntimeError as error:
            raise wrong from error
        unexpected = kept[0].keys() - module.state_dict().keys()
        if unexpected or not np.isclose(member._frozen_sum(), saved["frozen"], 1e-6):
            raise wrong
        return member

    def _frozen_sum(self) -> float:
        frozen = (p for name, p in self.module.named_parameters() if name not in self.kept[0])
        return sum(float(p.detach().cpu().double().abs().sum()) for p in frozen)
