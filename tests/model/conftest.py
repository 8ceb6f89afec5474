import pytest

import lcrjax


@pytest.fixture(scope="session")
def model(table):
    """Return the model of the first five weeks."""
    return lcrjax.fit(table[: 5 * 168])
