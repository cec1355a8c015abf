"""The register of warning codes, from which the manual's table is made."""

import re
from pathlib import Path

import rcl_torch
from rcl_torch.checks.catalog import codes

RELEASED = """outcome_copy not_identified rarely_observed leftover_confounding outcome_model
undefined unstable_order default_covariates control_guessed table missing_outcomes trimmed
weak_overlap uneven_weights poor_outcome_fit miscalibration imbalance few_clusters small_subgroups
undefined_ratio"""


def test_every_code_is_registered_once_with_a_meaning_and_a_remedy():
    source = "".join(p.read_text("utf-8") for p in Path(rcl_torch.__file__).parent.rglob("*.py"))
    names = [code.name for code in codes()]
    assert sorted(re.findall(r'= declare\(\s*"(\w+)"', source)) == sorted(names)
    assert set(RELEASED.split()) <= set(names)
    assert set(re.findall(r'Finding\(\s*"(\w+)"', source)) <= {*names, "inputs_unchecked"}
    assert all(code.meaning.endswith(".") and code.remedy.endswith(".") for code in codes())
