"""The jump laws, one to a file."""

from jdgpu.models.jumps.cgmy import CGMY
from jdgpu.models.jumps.gh import GH
from jdgpu.models.jumps.kou import Kou
from jdgpu.models.jumps.law import JumpLaw
from jdgpu.models.jumps.meixner import Meixner
from jdgpu.models.jumps.merton import Merton
from jdgpu.models.jumps.nig import NIG
from jdgpu.models.jumps.vg import VG

__all__ = ["CGMY", "GH", "NIG", "VG", "JumpLaw", "Kou", "Meixner", "Merton"]
