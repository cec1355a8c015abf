"""An unstable order says so, and the order that it names is better."""

import re

import pytest

from benchmarks import orders
from rcl_torch import estimate_ate
from rcl_torch.data.simulation import design_s, design_s_propensity

pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")


def study_with(kept, estimator):
    """Design S, whose effect is 1, with an outcome model that keeps a share of the true slopes."""
    data = design_s(3000, s=1.5)
    return estimate_ate(
        data.frame,
        "treatment",
        "outcome",
        estimator=estimator,
        outcome_pred=dict(enumerate(kept * data.potential.T)),
        propensity=design_s_propensity(data.frame, 1.5)[:, 1],
    )


def alarms(study):
    return [found.message for found in study.findings if found.code == "unstable_order"]


@pytest.mark.parametrize("estimator", ["rcl_4_3", "rcl_3_1"])
def test_an_unstable_order_names_one_that_is_nearer_the_truth(estimator):
    study = study_with(0.5, estimator)
    (message,) = alarms(study)
    mended = study.with_estimator(re.search(r"estimator='(\w+)'", message)[1])
    assert not alarms(mended)
    assert abs(mended.effects["estimate"][0] - 1) < abs(study.effects["estimate"][0] - 1) / 3


@pytest.mark.parametrize("estimator", ["rcl_4_1", "rcl_4_2_balanced"])
def test_a_steady_order_raises_no_alarm(estimator):
    assert not alarms(study_with(1.0, estimator))


def test_the_sweep_scores_each_order_against_the_papers(tmp_path, monkeypatch):
    monkeypatch.setattr(orders, "OVERLAP", {"fair": 1.5})
    monkeypatch.setattr(orders, "PROPENSITY", {"right": (1.0, 0.0)})
    scores = orders.sweep(tmp_path, draws=4, sizes=(300,), orders=[(2, 1), (4, 1), (5, 5)])
    table = orders.summary(scores)
    assert table.loc[(2, 1), "all"] == 1 < table.loc[(5, 5), "all"]
    assert table.loc[(4, 1), "alarms"] < table.loc[(5, 5), "alarms"]
