"""Tests of many ranks, of the network path and of Slurm. They run only under `-m cluster`."""

import pytest

from tests.cluster.isolation import loopback_only


def pytest_configure(config):
    config.addinivalue_line("markers", "cluster: runs only under -m cluster, which .ci/run gives")


def pytest_collection_modifyitems(config, items):
    if "cluster" not in config.option.markexpr:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("cluster")])
        items[:] = [item for item in items if not item.get_closest_marker("cluster")]


@pytest.fixture(scope="module")
def machine():
    with loopback_only() as isolated:
        yield isolated
