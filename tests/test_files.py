"""Swapping a folder's files, when the process is killed or the disk is full."""

import errno
import subprocess
import sys

import pytest

from rcl_torch.errors import RCLError
from rcl_torch.files import recover, swapped

NAMES = ["stale", "added", "tables/a", "last"]
EARLIER = {"stale": "old", "tables/a": "old", "last": "old", "mine": "old"}
KILLED = f"""
import os, pathlib, sys
from rcl_torch.files import swapped

folder, left, move = pathlib.Path(sys.argv[1]), int(sys.argv[2]), pathlib.Path.replace

def counted(source, target):
    global left
    move(source, target)
    if not (left := left - 1):
        os._exit(9)

pathlib.Path.replace = counted
with swapped(folder, {NAMES}, lambda: None) as new:
    for name in {NAMES[1:]}:
        (new / name).write_text("new")
"""


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "tables").mkdir()
    for name, text in EARLIER.items():
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.mark.parametrize("moves", [1, 3, 5, 7])
def test_the_next_run_undoes_the_swap_of_a_killed_one(folder, moves):
    assert subprocess.run([sys.executable, "-c", KILLED, folder, str(moves)]).returncode == 9
    assert contents(folder) != EARLIER
    recover(folder)
    assert contents(folder) == EARLIER and not list(folder.glob(".*"))


def test_a_swap_that_is_under_way_is_left_alone(folder):
    with swapped(folder, NAMES, lambda: None) as new:
        (new / "last").write_text("new")
        recover(folder)
    assert contents(folder) == {"last": "new", "mine": "old"}


def test_a_full_disk_is_named_and_changes_nothing(folder):
    with (
        pytest.raises(RCLError, match=r"^Cannot write .*No space left") as caught,
        swapped(folder, NAMES, lambda: None),
    ):
        raise OSError(errno.ENOSPC, "")
    assert caught.value.errno == errno.ENOSPC and contents(folder) == EARLIER
