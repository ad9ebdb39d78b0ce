"""Printing to a stream that has gone away."""

import errno
import io
import sys

import pytest

from koopnet import KoopnetError
from koopnet.cli import console


class Refusing(io.StringIO):
    def write(self, text):
        raise OSError(errno.EINVAL, "Invalid argument")


@pytest.mark.parametrize(("platform", "error"), [("win32", BrokenPipeError), ("linux", KoopnetError)])
def test_an_invalid_argument_is_a_closed_pipe_on_windows_only(monkeypatch, platform, error):
    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(sys, "platform", platform)
        patch.setattr(sys, "stdout", Refusing())
        console.result("x' = -x")
