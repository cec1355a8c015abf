"""What cannot be checked when the confounders are images, text or other inputs."""

from rcl_torch.checks.findings import Finding


def unchecked_inputs(table: bool) -> Finding:
    """`table` says whether covariates stand beside the inputs."""
    reach = "cover only the table beside them" if table else "cannot apply"
    return Finding(
        "inputs_unchecked",
        "warning",
        f"The inputs have no columns, so the checks of balance and of leftover confounding {reach}"
        ": a confounder that the network fails to read from the inputs raises no alarm. Overlap, "
        "weights, calibration and the outcome's fit are checked. To check a feature of the inputs, "
        "measure it and add it to the covariates.",
    )
