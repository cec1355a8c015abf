"""The command runs in this process where that shows the same, and in a new one otherwise."""

import os
import sys
from unittest import mock

import pytest

from rcl_torch.cli import main
from rcl_torch.report import page


@pytest.fixture(scope="module", autouse=True)
def quick_page():
    """Drawing the page takes longer than these studies. Runs in a new process still draw it."""
    with mock.patch.object(page, "render_page", page.render_summary):
        yield


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the whole command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["rcl-torch", *arguments])
        with mock.patch.dict(os.environ):
            main()

    return command
