"""A library that is there, but that the system cannot load."""

import ctypes
import re

import pytest

from sampled_softmax import kernel
from sampled_softmax._kernels import setting
from sampled_softmax._kernels.compiled import build, library

pytestmark = pytest.mark.cpu


def forget():
    for each in (setting.forced, library._target, library.available, library.load):
        each.cache_clear()


def test_the_loaders_own_error_is_shown(tmp_path, monkeypatch, request):
    monkeypatch.setattr(build, "HERE", tmp_path)
    (path := tmp_path / build.library_name("portable")).write_bytes(b"no library" * 100)
    with pytest.raises(OSError) as loaders:
        ctypes.CDLL(str(path))
    monkeypatch.setenv(setting.VARIABLE, "portable")
    request.addfinalizer(forget)
    forget()
    with pytest.raises(RuntimeError, match=re.escape(str(loaders.value))) as ours:
        kernel()
    assert "GCC" not in str(ours.value)
