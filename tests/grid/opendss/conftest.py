import pytest


@pytest.fixture(autouse=True)
def _every_import_is_real(real_imports):
    pass
