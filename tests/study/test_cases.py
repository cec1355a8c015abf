"""Ordinary designs: each gives its right value, or an alarm whose remedy does."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import GroupKFold, KFold, RepeatedKFold, TimeSeriesSplit

from benchmarks import cases
from rcl_torch import InputError, estimate_ate, load_study
from rcl_torch.checks.hints import Hints
from rcl_torch.models.crossfit import OutOfFold
from rcl_torch.study.analysis import rows_of
from rcl_torch.study.api import request_for
from rcl_torch.tables.prepare import prepare
from tests.study.fits import Lines

pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.errors.RCLWarning")


def draw(case, seed=0, **size):
    return case(np.random.default_rng([41, seed]), **size)


def run(frame, **options):
    return estimate_ate(frame, **{"treatment": "d", "outcome": "y", "model": Lines()} | options)


def request(frame, **options):
    return request_for(frame, **{"treatment": "d", "outcome": "y", "model": "lasso_lr"} | options)


def alarms(study):
    return {f.code: f.message for f in study.findings if f.severity == "alarm"}


def pasted(message):
    name, value = re.search(r"[Ss]et (\w+)=(\[.*?\]|'.*?') \(", message).groups()
    return {name: ast.literal_eval(value)}


def covers(study, truth, row=0):
    return study.effects.ci_low[row] <= truth <= study.effects.ci_high[row]


def test_repeated_visits_raise_an_alarm_whose_remedy_gives_the_subjects_own_error():
    frame, options, _ = draw(cases.repeated_visits)
    remedy = pasted(alarms(run(frame, **options))["repeated_units"])
    study, means = run(frame, **options, **remedy), frame.groupby("subject").mean().groupby("d").y
    assert remedy == {"cluster": "subject"} and not study.alarms
    assert study.effects.std_error[0] == pytest.approx(np.hypot(*means.sem()), rel=0.06)
    unrelated = frame.assign(y=np.random.default_rng(0).normal(size=len(frame)))
    assert not run(unrelated, **options).alarms


def test_units_are_found_in_the_index_and_by_a_measurement_but_not_in_a_rule():
    frame, _, _ = draw(cases.repeated_visits)
    assert list(prepare(frame.set_index("subject"), "d", "y").recurring) == ["the index"]
    bmi = np.random.default_rng(0).normal(size=300)[frame.pop("subject")]
    assert list(prepare(frame.assign(bmi=bmi), "d", "y").recurring) == ["bmi"]
    assert not prepare(frame.assign(d=frame.age > 44), "d", "y").recurring


def test_imputations_are_noticed_and_pooled_by_rubins_rules(tmp_path):
    frame, _, _ = draw(cases.stacked_imputations)
    frame["x"] += np.random.default_rng(0).normal(size=len(frame)) * (frame.index % 3 == 0)
    remedy = pasted(alarms(run(frame))["stacked_imputations"])
    study = run(frame, **remedy, small_sample=False)
    assert remedy == {"imputation": ".imp"} and not study.alarms
    assert (study.fold.reshape(5, -1) == study.fold[:300]).all() and study.means.rows.sum() == 300

    own = study.extras["imputations"]
    first = {name: getattr(study, name)[:300] for name in ("outcome_pred", "propensity")}
    alone = run(frame[:300].drop(columns=".imp"), **first).effects
    assert own.estimate[0] == pytest.approx(alone.estimate[0])
    within, between = (own.std_error**2).mean(), 1.2 * own.estimate.var()
    effect = study.effects.iloc[0]
    assert effect.estimate == pytest.approx(own.estimate.mean())
    assert effect.std_error == pytest.approx((within + between) ** 0.5) and effect.std_error > 0.11

    study.save(tmp_path / "a.rcl")
    effect = load_study(tmp_path / "a.rcl").with_estimator(small_sample=True).effects.iloc[0]
    share = between / (within + between)
    df = 1 / (share**2 / 4 + 1 / (280 * (1 - share)))
    margin = stats.t.ppf(0.975, df) * effect.std_error
    assert effect.ci_high - effect.estimate == pytest.approx(margin, rel=0.01)


def test_imputations_come_as_a_list_or_shuffled_below_their_original():
    frame, _, _ = draw(cases.stacked_imputations)
    copies = [own.drop(columns=".imp").reset_index(drop=True) for _, own in frame.groupby(".imp")]
    listed = request(copies).design
    assert (listed.imputations, listed.encoder.covariates) == (5, ["x", "z"])
    original = frame[:300].assign(**{".imp": 0, "z": frame.z[:300].mask(frame.x > 0)})
    long = pd.concat([original, frame], ignore_index=True).assign(id=np.tile(range(300), 6))
    long = long.sample(frac=1, random_state=0)
    assert prepare(long, "d", "y").stacked == ".imp"
    design = request(long, imputation=".imp").design
    assert (design.imputations, design.encoder.covariates) == (5, ["x", "z"])
    assert list(design.rows_left_out.values()) == [300]
    assert long.id.iloc[design.kept].groupby(design.unit).nunique().max() == 1
    with pytest.raises(InputError, match="completed copy"):
        request(frame[1:], imputation=".imp")
    with pytest.raises(InputError, match="do not seem to hold the same rows"):
        request([copies[0], draw(cases.stacked_imputations, 1)[0][:300].drop(columns=".imp")])
    assert prepare(draw(cases.repeated_visits)[0].round(), "d", "y").stacked is None


def test_a_ratio_is_that_of_the_arms_totals_with_the_delta_methods_error(tmp_path):
    frame, options, truth = draw(cases.click_rate)
    frame["w"] = np.random.default_rng(0).uniform(1, 2, len(frame))
    study = run(frame, **options, weights="w", subgroup=(frame.x > 0).rename("half"))
    assert covers(study, truth) and not study.alarms and study.design.encoder.covariates == ["x"]
    ratios, errors = [], []
    for _, arm in frame.groupby("d"):
        ratios.append(arm.w @ arm.y / (arm.w @ arm.views))
        errors.append(
            np.linalg.norm(arm.w * (arm.y - ratios[-1] * arm.views)) / (arm.w @ arm.views)
        )
    plain = study.comparison["unadjusted"].iloc[0]
    assert plain.estimate == pytest.approx(ratios[1] - ratios[0])
    assert plain.std_error == pytest.approx(np.hypot(*errors), rel=0.01)
    assert study.extras["subgroups"].estimate.tolist() == pytest.approx([truth] * 2, abs=0.012)
    study.save(tmp_path / "a.rcl")
    other = load_study(tmp_path / "a.rcl").with_estimator("rcl_2_1")
    pd.testing.assert_frame_equal(other.effects, study.comparison["rcl_2_1"])
    with pytest.raises(InputError, match="set subgroup"):
        study.heterogeneity("x")
    with pytest.raises(InputError, match=r"row index 5.*denominator of 0 or more"):
        request(frame.assign(views=frame.views.mask(frame.index == 5)), **options)


def test_a_confounded_ratios_error_is_its_spread_when_the_treatment_moves_both_terms():
    z, naive = [], []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x = rng.integers(0, 2, 500)
        d = rng.binomial(1, chance := 0.3 + 0.4 * x)
        views = rng.poisson(2 + 6 * x + 2 * d)
        frame = pd.DataFrame({"x": x, "d": d, "v": views, "y": rng.binomial(views, 0.1 + 0.3 * x)})
        made, rows = request(frame, denominator="v"), np.arange(500)
        blind, pi = np.zeros((500, 2)), np.column_stack([1 - chance, chance])
        given = OutOfFold(rows, rows, blind, pi, companions={"v": {"outcome_pred": blind}})
        found = rows_of(made.design, given, made.plan)
        for spec, errors in (made.plan.spec, z), ("unadjusted", naive):
            estimate = found.estimate(spec)[0]
            errors.append(float((estimate.ate() - (4.4 / 14 - 3.4 / 10)) / estimate.std_error()))
    assert abs(np.mean(z)) < 0.5 and 0.65 < np.std(z) < 1.35 and np.mean(naive) > 2


@pytest.mark.parametrize(
    ("case", "columns"), [(cases.funnel, ["visited", "bought"]), (cases.take_up, ["joined"])]
)
def test_the_first_run_names_all_later_columns_and_any_remedy_gives_the_effect(case, columns):
    frame, _, truth = draw(case, 1)
    first = run(frame)
    assert all(pasted(m) == {"exclude": columns} for m in first.warnings if "exclude=" in m)
    other = first.extras["after_treatment"].iloc[0]
    assert "after_treatment" in alarms(first) and other.ci_low < truth < other.ci_high
    mended = run(frame, exclude=columns)
    assert covers(mended, truth) and not mended.alarms and "after_treatment" not in mended.extras


def test_later_columns_of_each_shape_are_suspected_and_confounders_are_not():
    def suspected(frame, *covariates, **options):
        found = Hints.of(prepare(frame, "d", "y", list(covariates) or None, **options)).suspects
        return found.columns if found.alarm else []

    rng, (offer, _, _) = np.random.default_rng(0), draw(cases.take_up)
    noise, funnel = rng.normal(size=len(offer)), draw(cases.funnel)[0]
    assert suspected(funnel, exclude="bought") == suspected(funnel, "x", "visited") == ["visited"]
    assert suspected(offer.assign(sessions=offer.joined + noise)) == ["joined", "sessions"]
    minutes = 3 * offer.d + noise
    assert suspected(offer.assign(joined=minutes, y=offer.x + minutes + rng.normal(size=2000)))
    one_sided = offer.assign(
        joined=offer.joined * offer.d, y=offer.y - 2 * offer.joined * (1 - offer.d)
    )
    assert suspected(one_sided, "x", "joined") == ["joined"]
    assert not suspected(offer, "x", "joined")  # the user has answered
    assert not suspected(offer.assign(y=offer.y + 2 * offer.d))  # an effect remains
    d = rng.random(2000) < 1 / (1 + np.exp(-offer.x))
    assert not suspected(offer.assign(d=d, y=offer.x + noise))  # confounding, and no effect


def test_a_group_that_is_never_treated_is_named_with_an_estimand_that_is_identified():
    frame, _, _ = draw(cases.never_treated)
    study = run(frame)
    assert re.search("quarter = Q1 never.*set estimand=att", alarms(study)["never_treated"])
    treated = study.with_estimator(estimand="att")
    assert covers(treated, 1) and not treated.alarms
    coded = frame.assign(quarter=frame.quarter.map({"Q1": 2, "Q2": 1, "Q3": 3, "Q4": 4}))
    always = alarms(run(coded.assign(d=1 - coded.d), folds=2))["never_treated"]
    assert "quarter = 2 never get arm 0" in always and "estimand=atc" in always
    rest = frame[frame.quarter != "Q1"]
    rule = run(rest.assign(d=rest.d * (rest.x > -1)), folds=2)
    assert re.search(r"x below -(1|0\.99)", alarms(rule)["never_treated"])


def test_arms_are_compared_within_days_where_their_shares_change_by_day():
    frame, _, truth = draw(cases.daily_allocation, n=3000)
    study = run(frame, folds=2)
    day = (frame.when - frame.when.min().normalize()).dt.days
    d, y = (frame[name] - frame[name].groupby(day).transform("mean") for name in "dy")
    assert study.effects.estimate[0] == pytest.approx(d @ y / (d @ d), abs=0.03)
    assert covers(study, truth) and not study.alarms
    numbered, chance = frame.assign(when=day), np.random.default_rng(0).random(len(day))
    assert prepare(numbered, "d", "y").grouped == ["when"]
    assert not prepare(numbered.assign(d=chance < 0.2 + day / 150), "d", "y").grouped
    assert not prepare(frame.assign(d=chance < 0.5), "d", "y").grouped


@pytest.mark.parametrize("covariates", [None, ["x", "site"]])
def test_four_sites_are_adjusted_for(covariates):
    frame, options, truth = draw(cases.four_sites)
    frame = frame[(frame.d == 1) == (frame.site > "B")].pipe(lambda more: pd.concat([frame, more]))
    study = run(frame, covariates=covariates, **options)
    assert study.effects.estimate[0] == pytest.approx(truth, abs=0.2) and not study.alarms
    assert study.comparison["unadjusted"].estimate[0] > 1.4
    assert any("only 4 clusters of 'site'" in warning for warning in study.warnings)


def test_a_factorial_design_gives_the_terms_of_a_regression(tmp_path):
    frame, options, _ = draw(cases.factorial, 1)
    study = run(frame, **options, subgroup=(frame.x > 0).rename("half"))
    assert study.effects.term.tolist() == ["d", "coupon", "d × coupon"]
    assert ((study.effects.estimate - [1.25, 0.75, 0.5]).abs() < 3 * study.effects.std_error).all()
    assert study.means.estimate.tolist() == pytest.approx([0, 0.5, 1, 2], abs=0.15)
    a, b = frame.d - 0.5, frame.coupon - 0.5
    z = np.column_stack([a, b, a * b, frame.x, np.ones(len(a))])
    slopes, (squares,), *_ = np.linalg.lstsq(z, frame.y, rcond=None)
    errors = np.sqrt(np.diag(np.linalg.inv(z.T @ z)) * squares / len(z))
    assert study.effects.estimate.tolist() == pytest.approx(slopes[:3], abs=0.02)
    assert study.effects.std_error.tolist() == pytest.approx(errors[:3], rel=0.05)
    assert len(study.extras["subgroups"]) == 6
    study.save(tmp_path / "a.rcl")
    joint = load_study(tmp_path / "a.rcl").with_estimator(simultaneous=True).effects
    assert (joint.ci_low < study.effects.ci_low).all()
    with pytest.raises(InputError, match="one population"):
        study.with_estimator(estimand="att")


def test_a_factorial_design_takes_controls_and_refuses_an_empty_cell():
    frame, options, _ = draw(cases.factorial, n=200)
    design = request(frame, **options, control={"coupon": 1}).design
    assert design.arms[:2] == ["d = 0, coupon = 1", "d = 0, coupon = 0"]
    with pytest.raises(InputError, match="No row has 'd = 1, coupon = 1'"):
        request(frame[frame.d + frame.coupon < 2], **options)
    with pytest.raises(InputError, match="set contrasts='factorial'"):
        request(frame, treatment=["d", "coupon"])


def test_an_effect_on_a_placebo_is_an_alarm_until_its_cause_is_adjusted_for():
    rng = np.random.default_rng(0)
    x, u, *noise = rng.normal(size=(4, 600))
    d = rng.random(600) < 1 / (1 + np.exp(-u))
    frame = pd.DataFrame({"x": x, "u": u, "d": d, "y": d + u + noise[0], "before": u + noise[1]})
    frame["before"] = frame.before.mask(frame.index % 10 == 0)
    hidden = run(frame, covariates=["x", "before"], placebo="before")
    assert "'before'" in alarms(hidden)["placebo_effect"]
    study = run(frame, placebo=["before"])
    assert study.design.encoder.covariates == ["x", "u"] and not study.alarms
    alone = run(frame, outcome="before", covariates=["x", "u"]).effects
    assert study.extras["placebo"].estimate[0] == pytest.approx(alone.estimate[0], abs=0.01)


def test_own_folds_are_used_and_may_not_part_clusters_or_copies():
    frame, options, _ = draw(cases.repeated_visits, people=100)
    frame["fold"] = frame.subject % 3
    study = run(frame, cluster="subject", folds="fold")
    assert (study.fold == frame.fold).all() and "fold" in study.design.columns_left_out
    assert (study.settings["folds"], study.settings["own_folds"]) == (3, "the column 'fold'")
    splits = request(frame, **options, cluster="subject", folds=GroupKFold(4)).splits
    for ours, (_, test) in zip(
        splits, GroupKFold(4).split(frame, None, frame.subject), strict=True
    ):
        parts = [set(frame.subject[rows]) for rows in vars(ours).values()]
        assert (ours.test == test).all() and sum(map(len, parts)) == 100
    with pytest.raises(InputError, match="part the rows of one cluster"):
        request(frame, cluster="subject", folds=KFold(3, shuffle=True, random_state=0))
    with pytest.raises(InputError, match="does not cross-fit"):
        request(frame, folds=TimeSeriesSplit(3))
    stack, _, _ = draw(cases.stacked_imputations)
    made = request(stack, imputation=".imp", folds=RepeatedKFold(n_splits=3, n_repeats=2))
    assert (made.plan.folds, made.plan.repeats) == (3, 2)
    assert set(np.bincount(made.splits[0].test % 300)) == {0, 5}
    with pytest.raises(InputError, match="part the imputations of one row"):
        request(stack, imputation=".imp", folds=np.arange(1500) % 7)


def blood_pressure(noise=10):
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=400), rng.integers(0, 2, 400)
    return pd.DataFrame({"x": x, "d": d, "y": 140 + 8 * x - 5 * d + noise * rng.normal(size=400)})


@pytest.mark.parametrize("value", [999999, 14000])
def test_a_wild_outcome_is_an_alarm_that_names_its_row(value):
    frame = blood_pressure()
    wild = run(frame.assign(y=frame.y.mask(frame.index == 17, value)), folds=2)
    assert f"has {value} at row index 17," in alarms(wild)["wild_outcome"]


def test_heavy_tails_are_not_wild():
    frame = blood_pressure()
    assert not run(frame.assign(y=np.exp(frame.y / 10)), folds=2).alarms


def test_a_models_tiny_error_is_no_confounding_where_the_outcome_has_no_noise(monkeypatch):
    frame = blood_pressure(0).assign(d=lambda f: (f.x + np.sin(99 * f.x) > 0) * 1)
    frame["y"] = 140 + 8 * frame.x - 5 * frame.d
    g = np.column_stack([140 + 7.98 * frame.x, 135 + 7.98 * frame.x])
    study = run(frame, outcome_pred=g, propensity=0.5, estimator="rcl_2_1")
    assert study.effects.estimate[0] == pytest.approx(-5, abs=0.05)
    assert "leftover_confounding" not in alarms(study)
    monkeypatch.setattr("rcl_torch.checks.confounding.NOISELESS", 0)
    assert "leftover_confounding" in alarms(study.with_estimator())


def test_a_ratio_over_imputations_of_a_clustered_factorial_design_is_written(tmp_path):
    frame, options, _ = draw(cases.factorial, n=400)
    rng = np.random.default_rng(0)
    frame = frame.assign(views=2, ward=frame.index // 10, before=rng.normal(size=400))
    copies = [frame.assign(x=frame.x + 0.1 * rng.normal(size=400)) for _ in range(2)]
    options |= {"cluster": "ward", "folds": 2, "placebo": "before"}
    halved, whole = run(copies, denominator="views", **options), run(copies, **options)
    numbers = ["estimate", "std_error", "ci_low"]
    np.testing.assert_allclose(2 * halved.effects[numbers], whole.effects[numbers], rtol=1e-3)
    halved.write(tmp_path)
    assert "d × coupon" in (tmp_path / "effects.csv").read_text("utf-8")


def test_signs_are_yes_and_no_and_a_mostly_empty_text_column_is_named():
    frame = blood_pressure()
    kind = pd.Series(np.where(frame.x > 0, "a", "b")).mask(frame.index % 5 < 3)
    design = prepare(frame.assign(y=np.where(frame.y > 140, "+", "-"), kind=kind), "d", "y")
    assert design.sample.binary and (design.sample.outcome == (frame.y > 140)).all()
    assert any("'kind' (60% of rows)" in note for note in design.warnings)
