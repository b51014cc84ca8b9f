import pytest
import torch

from rbtorch.transforms import from_spectrum, to_spectrum
from tests.oracle import assert_near, numpy_slices, random

# Short and long tubes, of small frames and of frames that are transformed in blocks.
SHAPES = [(1, 2, 3), (2, 4, 2, 3), (5, 2, 3), (67, 2, 2), (2, 3, 130, 256), (65, 128, 256)]


@pytest.mark.parametrize("transform", ["dft", "dct"])
@pytest.mark.parametrize("shape", SHAPES)
def test_spectrum_matches_numpy_and_inverts(shape, transform):
    A = random(*shape)
    slices = to_spectrum(A, transform=transform)
    assert_near(slices, torch.from_numpy(numpy_slices(A, transform)))
    assert_near(from_spectrum(slices, transform=transform), A)


@pytest.mark.parametrize("transform", ["dft", "dct"])
@pytest.mark.parametrize("shape", [(67, 2, 2), (3, 130, 256)])
def test_every_route_has_right_derivatives(shape, transform):
    def through(slices):
        A = from_spectrum(slices, transform=transform)
        return to_spectrum(A * A.conj(), transform=transform)

    slices = torch.randn(2, *shape, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(through, slices, fast_mode=True, check_forward_ad=True)
    batch = torch.stack([slices, 2 * slices]).detach()
    assert_near(torch.vmap(through)(batch), through(batch))


def test_bad_spectra_and_names_are_refused():
    with pytest.raises(ValueError, match="'dft' or 'dct'"):
        to_spectrum(random(2, 2, 2), transform="haar")
    with pytest.raises(ValueError, match=r"\(\*, 2, n3, n1, n2\)"):
        from_spectrum(torch.zeros(3, 2, 2, 2, dtype=torch.complex64))
