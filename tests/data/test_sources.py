import hashlib
import http.server
import inspect
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf
from sklearn.linear_model import LinearRegression, LogisticRegression

from rcl_torch.data import download
from rcl_torch.data.simulation import design_s, design_s_propensity, population, simulation
from rcl_torch.data.sources import SOURCES, load_dataset
from rcl_torch.errors import InputError

CONTENT = b"a,b\n1,2\n"


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A loopback server in place of the real host, an empty cache, and one known file."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            self.send_response(server.status)
            self.end_headers()
            self.wfile.write(server.content)

        def log_message(self, *args):
            pass

    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    server.requests, server.content, server.status = [], CONTENT, 200
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("RCL_TORCH_DATA", raising=False)
    monkeypatch.setattr(download, "HOST", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setattr(download.pooch, "os_cache", lambda name: tmp_path / "cache")
    files = {"set/t.csv": ("repo/", hashlib.sha256(CONTENT).hexdigest())}
    monkeypatch.setattr(download, "FILES", files)
    yield server
    server.shutdown()
    server.server_close()


def test_a_file_is_downloaded_once_and_quietly(host, capfd):
    assert download.fetch("set/t.csv").read_bytes() == CONTENT
    download.fetch("set/t.csv")
    assert host.requests == ["/repo/t.csv"]
    assert capfd.readouterr() == ("", "")


def test_a_damaged_cache_is_downloaded_again(host):
    download.fetch("set/t.csv").write_bytes(b"a,")
    assert download.fetch("set/t.csv").read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("status", "content", "message"), [(200, b"other", "wrong sha256"), (404, b"", "Could not")]
)
def test_a_bad_download_is_refused_and_not_kept(host, tmp_path, status, content, message):
    host.status, host.content = status, content
    with pytest.raises(InputError, match=message):
        download.fetch("set/t.csv")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_being_offline_names_the_file_and_the_remedy(host, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setattr(download, "HOST", f"http://127.0.0.1:{deaf.getsockname()[1]}/")
        with pytest.raises(InputError, match=r"offline.*set/t\.csv.*RCL_TORCH_DATA"):
            download.fetch("set/t.csv")


def test_the_users_folder_comes_first_and_is_checked(host, tmp_path, monkeypatch):
    own = tmp_path / "own" / "set" / "t.csv"
    own.parent.mkdir(parents=True)
    own.write_bytes(CONTENT)
    monkeypatch.setenv("RCL_TORCH_DATA", str(tmp_path / "own"))
    assert download.fetch("set/t.csv") == own
    own.write_bytes(b"edited")
    with pytest.raises(InputError, match="sha256 differs"):
        download.fetch("set/t.csv")
    assert own.read_bytes() == b"edited"
    assert not host.requests


def test_the_closed_form_arm_means_are_those_of_a_large_draw():
    drawn = simulation(400_000, dimension=7, seed=3, coefficient_seed=2)
    means = population(dimension=7, coefficient_seed=2).arm_means()
    np.testing.assert_allclose(drawn.potential.mean(axis=0), means, rtol=0.01)


def test_the_default_simulation_is_confounded_but_overlaps():
    data = simulation()
    unadjusted = data.frame.groupby("treatment")["outcome"].mean().to_numpy()
    bias = unadjusted - data.potential.mean(axis=0)
    assert (np.abs(bias[1:] - bias[0]) > 0.5).all()
    propensity = population().propensity(data.frame[data.covariates].to_numpy())
    assert (propensity.min(axis=1) < 0.05).mean() < 0.03


def test_sampled_arms_follow_the_propensity_and_noise_has_the_papers_variances():
    data = simulation(60_000)
    z, arm = data.frame[data.covariates].to_numpy(), data.frame["treatment"].to_numpy()
    fitted = LogisticRegression().fit(z, arm).predict_proba(z)
    assert np.abs(fitted - population().propensity(z)).mean() < 0.01
    noise = data.frame["outcome"] - data.potential[np.arange(len(arm)), arm]
    np.testing.assert_allclose(noise.groupby(arm).var(), [9, 4, 1], rtol=0.05)


def test_argmax_assigns_by_the_confounders_alone():
    data = simulation(500, dimension=100, confounding_ratio=0.29, assignment="argmax")
    beta = population(100, 0.29).beta
    assert beta.any(axis=0).tolist() == [True] * 29 + [False] * 71
    z = data.frame[data.covariates].to_numpy()
    assert (data.frame["treatment"] == (z @ beta.T).argmax(axis=1)).all()


def test_argmax_without_confounders_fills_every_arm():
    assert simulation(99, confounding_ratio=0, assignment="argmax").frame.treatment.nunique() == 3


def test_design_s_is_as_described():
    frame = design_s(50_000, s=3).frame
    z = frame[["z1", "z2"]]
    fitted = LogisticRegression().fit(z, frame["treatment"])
    np.testing.assert_allclose([*fitted.coef_[0], *fitted.intercept_], [3, 0, -0.5], atol=0.08)
    np.testing.assert_allclose(fitted.predict_proba(z), design_s_propensity(frame, 3), atol=0.03)
    for arm, expected in enumerate([[1, 1, 0], [2, 1, 1]]):
        rows = frame["treatment"] == arm
        line = LinearRegression().fit(z[rows], frame["outcome"][rows])
        np.testing.assert_allclose([*line.coef_, line.intercept_], expected, atol=0.04)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ihpd", {}, "Did you mean 'ihdp'"),
        ("simulation", {"row": 5}, "Did you mean 'rows'"),
        ("simulation", {"rows": 10.5}, "rows must be a whole number"),
        ("simulation", {"confounding_ratio": 2}, "from 0 to 1"),
        ("simulation", {"assignment": "max"}, "argmax"),
        ("ihdp", {"replication": 0}, "from 1 to 1000"),
        ("acic2016", {"replication": 6}, "from 1 to 5"),
        ("nhefs", {"replication": 1}, "takes no options"),
    ],
)
def test_bad_options_are_named(host, name, options, message):
    with pytest.raises(InputError, match=message):
        load_dataset(name, **options)


@pytest.mark.parametrize("name", SOURCES)
def test_each_config_holds_its_loaders_defaults(name):
    config = OmegaConf.load(Path(__file__).parents[2] / "conf" / "data" / f"{name}.yaml")
    defaults = {key: p.default for key, p in inspect.signature(SOURCES[name]).parameters.items()}
    assert config == {"name": name, **defaults}


def test_the_sources_need_no_torch():
    code = "import sys, rcl_torch.data.sources; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.fixture
def local(public_data, monkeypatch):
    """The public data, with a skip in place of any download."""
    monkeypatch.setattr(download, "_download", lambda *args: pytest.skip(f"needs {args[-1]}"))
    return public_data


def test_ihdp_1_is_the_published_file(local):
    data = load_dataset("ihdp")
    table = np.loadtxt(local / "ihdp_npci_1.csv", delimiter=",")
    np.testing.assert_allclose(data.frame["outcome"], table[:, 1], atol=1e-9)
    np.testing.assert_allclose(data.potential, table[:, 3:5], atol=1e-9)


def test_ihdp_holds_the_official_test_rows(local):
    if not (path := local / "ihdp_npci_1-100.test.npz").exists():
        pytest.skip(f"needs {path.name}")
    official = np.load(path)["yf"]
    for replication in (2, 37, 100):
        outcome = load_dataset("ihdp", replication=replication).frame["outcome"].to_numpy()
        assert np.abs(official[:, [replication - 1]] - outcome).min(axis=1).max() < 1e-8


@pytest.mark.parametrize(("replication", "ate"), [(500, 5.8643096), (501, 3.9981078)])
def test_ihdp_has_the_published_effects_where_the_seeds_jump(local, replication, ate):
    means = load_dataset("ihdp", replication=replication).potential.mean(axis=0)
    assert means[1] - means[0] == pytest.approx(ate, abs=1e-6)


def test_twins_has_the_published_mortality_and_a_new_treatment_each_time(local):
    first, second = (load_dataset("twins", replication=i) for i in (1, 2))
    np.testing.assert_allclose(first.potential.mean(axis=0), [0.177, 0.161], atol=5e-4)
    assert len(first.covariates) == 30
    assert (first.frame["treatment"] != second.frame["treatment"]).mean() > 0.3


def test_acic_outcomes_are_their_own_arms_expectation_plus_noise(local):
    data = load_dataset("acic2016", replication=2)
    noise = data.frame["outcome"] - data.potential[np.arange(4802), data.frame["treatment"]]
    assert noise.groupby(data.frame["treatment"]).mean().abs().max() < 0.15


@pytest.mark.parametrize(("name", "rows", "gap"), [("401k", 9915, 19_559), ("nhefs", 1629, 2.54)])
def test_real_studies_have_the_published_unadjusted_difference(local, name, rows, gap):
    data = load_dataset(name)
    means = data.frame.groupby(data.treatment)[data.outcome].mean()
    assert len(data.frame) == rows
    assert means[1] - means[0] == pytest.approx(gap, rel=1e-3)


@pytest.mark.parametrize("name", download.FILES)
def test_every_known_file_has_its_checksum(local, name):
    assert download.fetch(name) == local / name
