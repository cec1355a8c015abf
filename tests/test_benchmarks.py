"""The benchmarks' own bookkeeping. Nothing here is timed."""

from argparse import Namespace

import numpy as np
import pytest

from benchmarks import compare, constants, designs, methods, problems, suite
from benchmarks.speed import algorithm_1
from rcl_torch.models.auto import named_blend
from tests import oracle


def test_the_literal_loop_computes_rcl():
    problem = oracle.random_problem(500)
    np.testing.assert_allclose(algorithm_1(*problem, 2000), oracle.rcl(*problem), atol=0.01)


@pytest.mark.parametrize("name", ["binary", "no_effect"])
def test_the_stated_truth_is_what_the_true_propensity_recovers(name, monkeypatch):
    monkeypatch.setattr(problems, "ROWS", 1_000_000)
    p = problems.PROBLEMS[name](1)
    pi = 1 / (1 + np.exp(0.5 - p.x[:, 0]))
    scores = p.outcome * (p.treatment - pi) / (pi * (1 - pi))
    assert scores.mean() == pytest.approx(p.truth[0], abs=3.5 * scores.std() / 1000)
    plain = p.outcome[p.treatment == 1].mean() - p.outcome[p.treatment == 0].mean()
    assert abs(plain - p.truth[0]) > 0.1


def test_a_comparison_scores_pairs_and_resumes_after_a_kill(tmp_path, monkeypatch):
    calls = []

    def off_by(size):
        def method(problem, setup):
            calls.append(setup.seed)
            estimate = problem.truth + size * setup.seed
            return estimate, estimate - 0.25, estimate + 0.25

        return method

    monkeypatch.setattr(methods, "METHODS", {"near": off_by(0.1), "far": off_by(-0.2)})
    args = Namespace(folder=tmp_path, records="a", data=["easy"], methods=["near", "far"])
    vars(args).update(threads=1, device="cpu", draws=2)
    compare.compare(args)
    with (tmp_path / "a.jsonl").open("a") as file:
        file.write('{"data": "ea')
    calls.clear()
    args.draws = 3
    far = compare.compare(args).loc["easy", "far"]
    assert set(calls) == {3}
    found = far[["draws", "error", "versus_first", "coverage", "width"]].tolist()
    assert found == pytest.approx([3, 0.4, 0.2, 1 / 3, 0.5])


def test_correlated_draws_do_not_turn_on_rounding():
    cov = (1 + np.eye(4)) / 2  # with equal eigenvalues, rounding chooses the eigenvectors
    first, second = (
        designs.correlated(np.random.default_rng(0), cov + np.diag(nudge), 20_000)
        for nudge in ([1e-12, 0, 0, 0], [0, 0, 0, 1e-12])
    )
    np.testing.assert_allclose(first, second, atol=1e-9)
    np.testing.assert_allclose(np.cov(first.T), cov, atol=0.03)


def test_a_folder_of_suites_gives_a_row_for_each(tmp_path, monkeypatch):
    for name, ate in (("a", 1.0), ("b", 3.0)):
        (folder := tmp_path / "suites" / name).mkdir(parents=True)
        (folder / "index.csv").write_text(f"name,x_file,file,ate\none,x.csv,rows.csv,{ate}\n")
        (folder / "x.csv").write_text("x\n1\n2\n3\n")
        (folder / "rows.csv").write_text("d,y\n0,0\n1,1\n0,2\n")
    monkeypatch.setattr(methods, "METHODS", {"two": lambda *_: ([2.5], [2], [4])})
    args = Namespace(folder=tmp_path, records="a", suites=[str(tmp_path / "suites")], draws=None)
    vars(args).update(threads=1, device="cpu", estimand="ate", methods=["two"])
    found = suite.suite(args)
    assert found["bias"].tolist() == [1.5, -0.5, 0.5] and found["coverage"].tolist() == [0, 1, 0.5]


def test_a_constant_is_changed_in_every_part_that_has_it_and_a_wrong_name_is_refused():
    default = named_blend("auto")
    assert default not in [constants.changed(default, one) for one in constants.CHANGES]
    parts = constants.changed(default, "Trees.penalty=0.5").parts
    assert [one.part.penalty for one in parts if one.name == "trees"] == [0.5, 0.5]
    assert [one for one in parts if one.name != "trees"] == [
        one for one in default.parts if one.name != "trees"
    ]
    with pytest.raises(SystemExit, match=r"no constant Trees\.penality"):
        constants.changed(default, "Trees.penality=0")
