"""A confounder in an awkward form is adjusted for, or else the study says that it was not."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.problems import dense, thresholds
from rcl_torch import InputError, estimate_ate, load_study
from rcl_torch.data.simulation import design_s, design_s_propensity
from rcl_torch.tables.columns import covariates
from rcl_torch.tables.prepare import prepare

pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.errors.RCLWarning")
ROWS = 2000
NETWORK = {"model": {"name": "dragonnet", "wide": False}, "estimator": "rcl_2_1"}
"""What the default model and estimator get right, these may leave to the alarms."""


@pytest.fixture
def no_periods(monkeypatch):
    """Leave dates and codes to the model, rather than comparing the arms within their values."""
    for name in ("date_periods", "numbered_periods"):
        monkeypatch.setattr(f"rcl_torch.tables.prepare.{name}", lambda *_: None)


def confounded(u, rng, **columns):
    """The effect of t on y is 2, and u adds more than 1 to the plain difference."""
    t = (rng.random(len(u)) < expit(u)).astype(int)
    return pd.DataFrame(columns | {"t": t, "y": 2 * t + 2 * u + rng.normal(size=len(u))})


def saying(study, words):
    return [warning for warning in study.warnings if words in warning]


FORMS = {
    "other units": lambda u, far: (1 + 0.2 * u) * np.where(far, 88.4, 1),
    "0 for never": lambda u, far: np.where(far, 0, 2005 + 5 * u).round(),
    "placeholder date": lambda u, far: pd.to_datetime(
        np.where(far, -25567, 19000 + 100 * u).round(), unit="D"
    ),
}


@pytest.mark.usefixtures("no_periods")
@pytest.mark.parametrize("form", FORMS)
def test_far_values_do_not_hide_a_confounder_as_they_would_without_ranks(form, monkeypatch):
    rng = np.random.default_rng(0)
    far = rng.random(ROWS) < 0.05
    u = rng.normal(size=ROWS) * ~far
    frame = confounded(u, rng, x=FORMS[form](u, far))
    study = estimate_ate(frame, "t", "y", **NETWORK)
    assert study.effects["estimate"][0] == pytest.approx(2, abs=0.2) and not study.alarms
    assert saying(study, f"and {far.sum() - 1} more like it), far from its other values")

    monkeypatch.setattr(covariates, "rank_knots", lambda ordered: [])
    without = estimate_ate(frame, "t", "y", **NETWORK)
    assert without.effects["ci_low"][0] > 2.3
    assert any("'x' is not fully adjusted for" in alarm for alarm in without.alarms)


def test_a_loaded_study_ranks_new_rows_among_its_own(tmp_path):
    rng = np.random.default_rng(0)
    u = rng.normal(size=ROWS)
    study = estimate_ate(confounded(u, rng, x=np.exp(3 * u), z=rng.normal(size=ROWS)), "t", "y")
    assert study.design.encoder.features == ["x", "x (rank)", "z"]
    study.save(tmp_path / "a.rcl")
    new = pd.DataFrame({"x": np.exp([-3.0, 0, 3]), "z": 0.0})
    assert load_study(tmp_path / "a.rcl").predict(new)[0].tolist() == pytest.approx(
        [-2, 0, 2], abs=0.3
    )
    with pytest.raises(InputError, match="lack covariates that the study used: 'z'"):
        study.predict(new[["x"]])


@pytest.mark.usefixtures("no_periods")
def test_group_codes_taken_as_amounts_raise_an_alarm_that_their_remedy_ends():
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 40, ROWS)
    frame = confounded(rng.normal(size=40)[codes], rng, ward=codes, z=rng.normal(size=ROWS))
    study = estimate_ate(frame, "t", "y", **NETWORK)
    (alarm,) = saying(study, "categorical=['ward']")
    shift = float(alarm.split("by about ")[1].split(",")[0])
    assert alarm in study.alarms and shift < -0.5
    assert study.effects["estimate"][0] + shift == pytest.approx(2, abs=0.2)
    across = estimate_ate(frame, "t", "y", cluster="ward", within_clusters=False, **NETWORK)
    assert saying(across, "clusters are not adjusted for")
    within = across.with_estimator("rcl_2_1", within_clusters=True)
    assert within.effects["estimate"][0] == pytest.approx(2, abs=0.2) and not within.alarms

    mended = estimate_ate(frame, "t", "y", categorical=["ward"], **NETWORK)
    assert mended.effects["estimate"][0] == pytest.approx(2, abs=0.2) and not mended.alarms
    assert "As categories   ward" in repr(mended)


@pytest.mark.usefixtures("no_periods")
@pytest.mark.parametrize("design", ["plain", "rare outcome", "clusters"])
def test_the_alarm_is_silent_under_the_true_models_and_sounds_where_they_miss_a_covariate(design):
    alarms = np.zeros(2)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        cluster, codes = np.arange(ROWS) // 10, rng.integers(0, 30, ROWS)
        u, options = rng.normal(size=30)[codes], {}
        frame = confounded(u, rng, code=codes, size=rng.integers(0, 20, 200)[cluster])
        g, pi = np.column_stack([2 * u, 2 + 2 * u]), expit(u)
        if design == "rare outcome":
            g = np.column_stack([expit(2 * u - 3.5)] * 2)
            frame["y"] = rng.random(ROWS) < g[:, 0]
        if design == "clusters":
            frame["y"] += rng.normal(size=200)[cluster]
            options = {"cluster": cluster, "weights": rng.uniform(0.5, 2, ROWS)}
        blind = np.tile(frame["y"].groupby(frame["t"]).mean(), (ROWS, 1)), frame["t"].mean()
        for i, (outcome, propensity) in enumerate([(g, pi), blind]):
            study = estimate_ate(
                frame, "t", "y", outcome_pred=outcome, propensity=propensity, **options
            )
            alarms[i] += bool(saying(study, "does not allow for such a bias"))
    assert alarms[0] == 0 and alarms[1] >= 7


def many_weak(seed):
    """Each of 100 columns confounds a little."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, 100))
    u = x.sum(1) / 10
    return confounded(u, rng, **{f"x{i}": column for i, column in enumerate(x.T)}), u


def test_the_joint_alarm_is_silent_under_the_true_models_and_measures_a_shrunken_ones_bias():
    gaps = []
    for seed in range(8):
        frame, u = many_weak(seed)
        frame["x0"] = frame["x0"].mask(frame.index % 10 == 0)
        frame["sum"] = frame["x1"] + frame["x2"]
        weights = np.random.default_rng(seed).uniform(0.5, 2, ROWS) if seed % 2 else None
        given = {"propensity": expit(u), "weights": weights, "estimator": "rcl_2_1"}
        true, shrunken = (
            estimate_ate(frame, "t", "y", outcome_pred=np.column_stack([k * u, 2 + k * u]), **given)
            for k in (2, 1)
        )
        assert not saying(true, "not fully adjusted for")
        bias = shrunken.effects["estimate"][0] - true.effects["estimate"][0]
        for alarm in saying(shrunken, "together are not fully adjusted for"):
            assert alarm in shrunken.alarms
            gaps.append(float(alarm.split("by about ")[1].split(",")[0]) / -bias)
    assert len(gaps) >= 5 and np.mean(gaps) == pytest.approx(1, abs=0.25)


def test_many_weak_confounders_raise_an_alarm_that_its_remedy_ends():
    problem = dense(1)
    data = problem.x, problem.treatment, problem.outcome
    model = {"name": "dragonnet", "max_steps": 20, "linear_start": False}
    study = estimate_ate(*data, model=model, estimator="rcl_2_1")
    assert "estimator=rcl_balanced" in saying(study, "together are not fully")[0]
    mended = study.with_estimator("rcl_balanced")
    assert mended.effects["estimate"][0] == pytest.approx(2, abs=0.25) and not mended.alarms


def test_a_missed_interaction_raises_an_alarm_that_its_remedy_ends():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, ROWS))
    frame = confounded(a * b / 2, rng, c=c, a=a + 5, b=b, kind=rng.choice(list("xyz"), ROWS))
    study = estimate_ate(frame, "t", "y", model="lasso_lr")
    (alarm,) = saying(study, "interaction of 'a' and 'b'")
    shift = float(alarm.split("by about ")[1].split(",")[0])
    assert study.effects["ci_low"][0] > 2.2
    assert study.effects["estimate"][0] + shift == pytest.approx(2, abs=0.15)
    mended = estimate_ate(frame.assign(ab=a * b), "t", "y", model="lasso_lr")
    assert mended.effects["estimate"][0] == pytest.approx(2, abs=0.15) and not mended.alarms


def test_a_blurred_threshold_raises_an_alarm_that_its_remedy_ends():
    problem = thresholds(1)
    x, rest = problem.x, (problem.treatment, problem.outcome)
    assert saying(estimate_ate(x, *rest, **NETWORK), "not fully adjusted for")
    marks = np.column_stack([x[:, 0] > 0.5, (x[:, 3] > 0) & (x[:, 4] > 0)])
    mended = estimate_ate(np.hstack([x, marks]), *rest, **NETWORK)
    assert mended.effects["estimate"][0] == pytest.approx(1.5, abs=0.1) and not mended.alarms


def test_a_poor_outcome_model_that_the_weights_make_up_for_seldom_raises_the_alarm():
    alarms = {"rcl_stratified": 0, "rcl_2_1": 0}
    for seed in range(20):
        frame = design_s(ROWS, 1, seed).frame
        given = {"outcome_pred": np.zeros((ROWS, 2)), "propensity": design_s_propensity(frame, 1)}
        for estimator in alarms:
            study = estimate_ate(frame, "treatment", "outcome", estimator=estimator, **given)
            alarms[estimator] += bool(saying(study, "not fully adjusted for"))
    assert alarms["rcl_stratified"] < 5 and alarms["rcl_2_1"] > 10


def notes(frame):
    return " ".join(prepare(frame, "t", "y").warnings)


def test_doubtful_columns_are_named_and_plain_ones_are_not():
    rng = np.random.default_rng(0)
    u = rng.normal(size=ROWS)
    plain = confounded(u, rng, x=u, income=np.exp(10 + u).round(), children=rng.poisson(1, ROWS))
    assert notes(plain) == ""
    assert notes(plain.assign(x=plain["x"].mask(np.arange(ROWS) % 10 == 0))) == ""
    assert notes(plain.assign(y=plain["y"].round(), row=np.arange(ROWS))) == ""
    few_kinds = plain[["t", "children"]].assign(y=rng.poisson(40, ROWS))
    assert notes(few_kinds) == ""
    doubtful = {
        "'x' (40% of rows)": plain.assign(x=plain["x"].mask(np.arange(ROWS) % 5 < 2)),
        "'zip' is named like a group": plain.assign(zip=rng.integers(100, 130, ROWS)),
        "'day' is left out": plain.assign(day=np.arange(ROWS)),
        "About 50% of the rows repeat": pd.concat([plain, plain]),
        "'y' has 9 at row": plain.assign(y=rng.choice([0, 1, 9], ROWS, p=[0.5, 0.47, 0.03])),
        "cluster='patient_id'": plain.assign(patient_id=np.arange(ROWS) // 4),
    }
    for words, frame in doubtful.items():
        assert words in notes(frame)
    with pytest.raises(InputError, match="without the unit"):
        notes(plain.assign(weight=[f"{70 + 9 * value:.1f} kg" for value in u]))
