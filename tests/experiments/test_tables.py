import numpy as np
import pandas as pd
import pytest

from rcl_torch.experiments.figures import draw_figures
from rcl_torch.experiments.settings import ESTIMATORS
from rcl_torch.experiments.summary import reductions, summarise
from rcl_torch.experiments.tables import Tables


def results(count=4, **errors):
    """Results of one model, with an error of 1 wherever none is given."""
    return pd.concat(
        pd.DataFrame(
            {"replication": range(count), "model": "lasso_rf", "estimator": name, "covered": 1.0}
        ).assign(error=errors.get(name, 1.0))
        for name in ESTIMATORS
    )


def test_the_measures_are_the_papers():
    row = summarise(results(dr=[1, 2, 3, 10])).iloc[0]
    sigma = np.sqrt((9 + 4 + 1 + 36) / 3)
    measures = row[["eps_ate", "sigma_ate", "std_error", "median"]].tolist()
    assert measures == pytest.approx([4, sigma, sigma / 2, 2.5])


def test_r_dml_is_against_the_best_of_the_ipw_family():
    row = reductions(results(dml=np.inf, dml_trim=0.8, rcl_2_1=0.4, rcl_2_2=1.5)).iloc[0]
    assert row[["r_dml", "r_dr", "r_dr_published"]].tolist() == pytest.approx([-0.5, 0.5, 0])


def test_a_ratios_standard_error_is_the_bootstraps():
    rng = np.random.default_rng(0)
    dr = rng.exponential(size=300)
    rcl = 0.5 * dr + rng.exponential(size=300)
    draws = rng.integers(300, size=(4000, 300))
    bootstrap = (rcl[draws].mean(axis=1) / dr[draws].mean(axis=1)).std()
    error = reductions(results(300, dr=dr, rcl_2_2=rcl))["r_dr_std_error"][0]
    assert error == pytest.approx(bootstrap, rel=0.06)


@pytest.mark.parametrize("name", ["twins", "dimension"])
def test_infinite_and_failed_estimates_show_in_tables_and_figures(name):
    frame = results(dml=[1, np.inf, 1, 1], rcl_2_1=[np.nan, 2, 2, 2], ipw=np.nan)
    frame = frame.assign(point=5) if name == "dimension" else frame
    table = Tables(name, frame).errors()
    assert all(cell in table for cell in ("∞ in 1", "2.00 (0.000) [1 failed]", "– [4 failed]"))
    drawn = draw_figures(name, frame, "title").values()
    assert {"∞", "1 failed"} <= {t.get_text() for f in drawn for a in f.axes for t in a.texts}


def test_published_ratios_are_those_printed_in_the_paper():
    table = Tables("ihdp", results()).ratios()
    assert "*-4.0%*" in table  # the paper's −3.9%, from errors rounded to four places
    assert "*-6.1%*" in table
