"""Leaves hosts, jobs of several ranks and most of each cross over manifolds to the full tests."""

import zlib
from collections import defaultdict

import pytest

from .manifolds.cases import CASES


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of each test on each manifold, one choice of method, dtype and transport stays quick."""
    crosses = defaultdict(list)
    for item in items:
        if item.path.parent.name == "hosts" or "folder" in item.fixturenames:
            item.add_marker(pytest.mark.full)
        name = getattr(item, "callspec", None) and item.callspec.params.get("name")
        if isinstance(name, str) and name in CASES:
            crosses[f"{item.path.name} {item.originalname} {name}"].append(item)
    for key, cross in crosses.items():
        cross.pop(zlib.crc32(key.encode()) % len(cross))
        for item in cross:
            item.add_marker(pytest.mark.full)
