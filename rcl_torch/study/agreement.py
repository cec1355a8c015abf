"""One study on a GPU and on the CPU: whether they agree, and which is faster."""

from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

from rcl_torch.models.devices import job_device
from rcl_torch.models.runtime import Runtime
from rcl_torch.study.request import Request
from rcl_torch.study.study import Study, run_study

TOLERANCE = 0.5
"""In standard errors. Rounding spreads through training, so two devices never agree exactly."""


@dataclass(frozen=True)
class Agreement:
    """`gap` is the largest difference between the devices' effects, in standard errors."""

    device: str
    seconds: float
    cpu_seconds: float
    gap: float

    @property
    def holds(self) -> bool:
        return self.gap <= TOLERANCE

    def __str__(self) -> str:
        return (
            f"{self.device}: {self.seconds:.2f} s. cpu: {self.cpu_seconds:.2f} s. "
            f"Speed-up: {self.cpu_seconds / self.seconds:.2f}.\n"
            f"The effects {'agree' if self.holds else 'DISAGREE'}: they differ by at most "
            f"{self.gap:.3f} standard errors, and {TOLERANCE} is allowed."
        )


def against_cpu(request: Request, model: Any = None) -> Agreement:
    """Time the study on the plan's device, where "auto" insists on a GPU, and on the CPU."""
    own = replace(request.plan.trainer, checkpoints=None)
    own = replace(own, accelerator="gpu") if own.accelerator == "auto" else own
    device = job_device(own, 0)

    def timed(runtime: Runtime) -> tuple[Study, float]:
        start = perf_counter()
        study = run_study(replace(request, plan=replace(request.plan, trainer=runtime)), model)
        return study, perf_counter() - start

    timed(own)  # loads the libraries and the device's kernels
    there, seconds = timed(own)
    here, cpu_seconds = timed(Runtime("cpu", threads=own.threads))
    gaps = (there.effects["estimate"] - here.effects["estimate"]) / here.effects["std_error"]
    return Agreement(str(device), seconds, cpu_seconds, float(gaps.abs().max(skipna=False)))
