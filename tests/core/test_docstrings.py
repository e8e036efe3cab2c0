"""The examples in the core's docstrings run, and every public name has one."""

import doctest
import importlib
import pkgutil

import pytest

import nmrqpt

MODULES = [module.name for module in pkgutil.walk_packages(nmrqpt.__path__, "nmrqpt.")]


def test_examples_print_what_they_say():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("name", ["fit_generator", "fit_counts", "fit_signals", "is_determined"])
def test_public_functions_have_an_example_and_say_what_they_raise(name):
    text = getattr(nmrqpt, name).__doc__
    assert ">>>" in text and "raises" in text.lower()
