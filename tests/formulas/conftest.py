import pytest

from tests.formulas.diary import diary, fit


@pytest.fixture(scope="session")
def table():
    return diary()


@pytest.fixture(scope="session")
def study(table):
    return fit(table).fitted_data
