import pytest

from tests.oracle import CASES


@pytest.fixture(params=["dft", "dct"])
def transform(request):
    return request.param


@pytest.fixture(params=CASES)
def A(request, transform, _seeded):
    return CASES[request.param](transform)
