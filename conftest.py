"""Names that the docstring examples use without importing them."""

import numpy as np
import pytest

import robustest as rt


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(np=np, rt=rt)
