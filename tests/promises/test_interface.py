"""A program written against a release keeps working. Files in releases/ are never rewritten."""

import json
from pathlib import Path

import pytest

from tests.promises.interface import keys, outputs, parameters, resolve

RELEASES = sorted((Path(__file__).parent / "releases").glob("*.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)


def breaks(then, now):
    """The parameters through which a call that was valid then could fail now."""
    if then is None:
        return []
    positional = [p[:2] for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
    moved = [p[0] for i, p in enumerate(positional) if [q[:2] for q in now[i : i + 1]] != [p]]
    kinds = {p[1] for p in now}
    gone = [p[0] for p in then if p[1] == "KEYWORD_ONLY" and p[0] not in [q[0] for q in now]]
    closed = [p[0] for p in then if p[1].startswith("VAR") and p[1] not in kinds]
    required = [p[0] for p in now if p[2] and p[0] not in [q[0] for q in then if q[2]]]
    return moved + gone + closed + required


@each_release
def test_every_released_call_is_still_valid(release):
    calls = json.loads(release.read_text())["calls"]
    found = {path: breaks(then, parameters(resolve(path))) for path, then in calls.items()}
    assert {path: names for path, names in found.items() if names} == {}


@each_release
def test_every_released_config_key_still_exists(release):
    for choice, then in json.loads(release.read_text())["config"].items():
        assert set(then) <= set(keys(*choice.split())), choice


def test_every_released_file_key_and_column_is_still_written():
    now = outputs()
    recorded = [json.loads(release.read_text()).get("outputs", {}) for release in RELEASES]
    lost = {(k, x) for then in recorded for k in then for x in then[k] if x not in now.get(k, ())}
    assert any(recorded) and lost == set()


@pytest.mark.parametrize(
    ("changed", "names"),
    [
        (lambda a, b=1, extra=0, *, c=2, d=3, **options: 0, []),
        (lambda a, extra=0, b=1, *, c=2, **options: 0, ["b"]),
        (lambda a, b=1, **options: 0, ["c"]),
        (lambda a, b=1, *, c=2: 0, ["options"]),
        (lambda a, b=1, *, c, **options: 0, ["c"]),
    ],
)
def test_a_break_is_told_from_an_addition(changed, names):
    assert breaks(parameters(lambda a, b=1, *, c=2, **options: 0), parameters(changed)) == names
