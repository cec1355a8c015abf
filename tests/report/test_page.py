import base64
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

from rcl_torch.report import plots
from rcl_torch.report.page import render_page, render_summary
from tests.report.cases import HOSTILE, effects_frame, make_result

pytestmark = pytest.mark.filterwarnings("error")

PLOTS = [plots.plot_effects, plots.plot_overlap, plots.plot_balance, plots.plot_training]
NAMES = ["<script>t</script>", '"><i>y', "{{ 7 * 7 }}", "$a$", "bell\x07"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)
        images = [link.split(",")[1] for link in self.links if link.startswith("data:image/svg")]
        self.images = [ElementTree.fromstring(base64.b64decode(image)) for image in images]

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def result():
    return make_result()


@pytest.fixture(scope="module")
def html(result):
    return render_page(result)


@pytest.fixture(scope="module")
def hostile():
    return make_result(HOSTILE, names=NAMES)


def test_the_page_holds_the_finding_assumptions_warnings_and_every_chart(result, html):
    page = Page(html)
    expected = ["raises pressure by 1.23", "No hidden confounding", "site (constant)"]
    for words in [*expected, *result.warnings, result.undefined["ipw_normalised"], "Robust Causal"]:
        assert words in page.text
    assert len(page.images) == 6
    assert "Do not act" not in page.text and "nan" not in page.text.split()


def test_the_page_fetches_and_runs_nothing(html):
    page = Page(html)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert not page.tags & {"script", "link", "iframe", "object"} and "url(" not in html


def test_the_page_neither_follows_nor_changes_the_users_matplotlib_style(result, html):
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        before = dict(matplotlib.rcParams.copy())
        assert render_page(result) == html
        assert dict(matplotlib.rcParams.copy()) == before


def test_hostile_labels_stay_text_in_the_page_its_charts_and_the_summary(hostile):
    page = Page(render_page(hostile))
    for parsed in (page, Page(render_summary(hostile))):
        assert not parsed.tags & {"b", "i", "script"}
        for label in [*HOSTILE, *NAMES[:-1], r"bell\x07"]:
            assert label in parsed.text
    drawn = {text for image in page.images for text in image.itertext()}
    assert {*HOSTILE[1:-1], "$a$", r"bell\x07"} <= drawn
    legend = plots.plot_overlap(make_result(["a", "_b"])).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["_b", "a"]


def test_an_alarm_comes_before_the_estimate_in_a_notebook():
    html = render_summary(make_result(slope=30))
    text = Page(html).text.split("}")[-1]  # after the style sheet
    assert text.index("Do not act") < text.index("not identified") < text.index("1.23")
    assert "<html" not in html


def test_extras_are_shown_under_their_own_headings(result):
    groups = result.effects.assign(subgroup="north", rows=1234)
    extras = {
        "subgroups": groups,
        "risk_ratios": effects_frame(result.design.arms, [7.77], 0.1).assign(std_error=0.1 / 7.77),
    }
    text = Page(render_summary(replace(result, extras=extras))).text
    for words in ["Effects by subgroup", "north", "1,234", "Risk ratios", "7.57 to 7.97"]:
        assert words in text


@pytest.mark.parametrize("plot", PLOTS)
def test_a_figure_displays_itself_even_with_nothing_to_draw(plot):
    bare = replace(make_result(names=["t", "y"], rows=60), history=pd.DataFrame())
    before = dict(matplotlib.rcParams.copy())
    assert plot(bare)._repr_png_().startswith(b"\x89PNG")
    assert dict(matplotlib.rcParams.copy()) == before


def points(axes):
    return {line.get_ydata()[0]: line for line in axes.lines if line.get_marker() == "o"}


def test_the_forest_plot_draws_each_estimate_in_its_row_and_no_interval_for_dr(result):
    result = replace(result, estimator="dr", effects=result.comparison["dr"])
    (axes,) = plots.plot_effects(result).axes
    bars = {line.get_ydata()[0]: line for line in axes.lines[1:] if len(line.get_xdata()) == 2}
    for y, name in enumerate(["unadjusted", "ipw_normalised", "aipw", "rcl_2_1", "dr"]):
        table = result.comparison[name]
        assert axes.get_yticklabels()[y].get_text().startswith(name)
        assert (y in points(axes)) == (name != "ipw_normalised")
        assert (y in bars) == (name in ("unadjusted", "aipw", "rcl_2_1"))
        if y in bars:
            assert points(axes)[y].get_xdata()[0] == table["estimate"][0]
            assert list(bars[y].get_xdata()) == [table["ci_low"][0], table["ci_high"][0]]


def test_a_wild_baseline_is_written_out_rather_than_flattening_the_forest(result):
    wild = result.comparison | {"ipw_normalised": effects_frame(result.design.arms, [5e4], 1e4)}
    (axes,) = plots.plot_effects(replace(result, comparison=wild)).axes
    assert np.ptp(axes.get_xlim()) < 5
    assert [text.get_text() for text in axes.texts] == ["50,000 (off the scale)"]


def test_the_balance_plot_puts_the_confounder_first(result):
    (axes,) = plots.plot_balance(result).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["age", "income"]
    assert np.allclose(axes.lines[0].get_xdata(), result.diagnostics.balance["before"].abs())


def test_the_overlap_plot_counts_every_row_even_at_0_and_1(result):
    saturated = replace(result, propensity=result.propensity.round())
    above, below = (
        patch.get_data().values for patch in plots.plot_overlap(saturated).axes[0].patches
    )
    treated = result.design.sample.treatment == 1
    assert above[-1] == pytest.approx(100 * saturated.propensity[treated, 1].mean())
    assert (above.sum(), below.sum()) == pytest.approx((100, -100))


def test_with_many_arms_a_plot_says_which_it_leaves_out():
    figure = plots.plot_overlap(make_result(range(20)))
    assert len(figure.axes) == 8 and "8 of 20 arms" in figure.get_supxlabel()
