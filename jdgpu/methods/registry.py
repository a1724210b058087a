"""Every method, by name."""

from jdgpu.methods.boundary import BOUNDARY
from jdgpu.methods.fourier import FOURIER
from jdgpu.methods.method import Method
from jdgpu.methods.returns import RETURNS
from jdgpu.methods.splitting.adi import ADI
from jdgpu.methods.splitting.banded import BANDED
from jdgpu.methods.splitting.fft import FFT
from jdgpu.methods.splitting.graded import GRADED
from jdgpu.methods.splitting.matrix import MATRIX

METHODS: dict[str, Method] = {
    method.name: method for method in (FOURIER, RETURNS, FFT, GRADED, MATRIX, BANDED, BOUNDARY, ADI)
}
