import importlib.util

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("triqs") and importlib.util.find_spec("triqs") is None:
        pytest.skip("TRIQS is not installed")
