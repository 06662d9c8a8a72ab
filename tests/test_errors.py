import pytest

from slfpca_bayes.arrays import serial_blas
from slfpca_bayes.errors import DataWarning, warn


def test_a_warning_points_to_the_users_line_through_a_decorator():
    with pytest.warns(DataWarning) as raised:
        serial_blas()(warn)("a cause")
    assert raised[0].filename == __file__
