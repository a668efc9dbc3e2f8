import pytest
from cases import model_keys


@pytest.fixture
def file(case):
    return case.file(model_keys("one_trait", case))
