"""Small pieces of the numerical path, each against its closed form."""

import numpy as np
from numpy.testing import assert_allclose

from nmrqpt.bases import pauli
from nmrqpt.lindblad import lindblad_operators
from tests.core.systems import jumps


def test_lindblad_operators_of_equal_rate_are_the_simplest():
    x, y = pauli("IX") + 0.2 * pauli("ZX"), pauli("IY") + 0.2 * pauli("ZY")
    operators = lindblad_operators(jumps(0.6 * x + 0.8 * y, 0.8 * x - 0.6 * y, 2 * pauli("ZI")))
    assert_allclose(operators[0], 2 * pauli("ZI"), atol=1e-12)
    pair = sorted(operators[1:], key=lambda operator: np.abs(operator.imag).sum())
    assert_allclose(pair, [x, y], atol=1e-12)
