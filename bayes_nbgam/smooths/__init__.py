"""Penalised bases, and the smooths that are built from them."""

from bayes_nbgam.smooths.bases.adaptive import Adaptive
from bayes_nbgam.smooths.bases.bspline import CyclicPSpline, DerivativeBSpline, PSpline
from bayes_nbgam.smooths.bases.cubic import Cubic, CyclicCubic, ShrunkCubic
from bayes_nbgam.smooths.bases.deviations import Deviations
from bayes_nbgam.smooths.bases.duchon import DuchonSpline
from bayes_nbgam.smooths.bases.factor_smooth import FactorSmooth
from bayes_nbgam.smooths.bases.gaussian_process import GaussianProcess
from bayes_nbgam.smooths.bases.markov import MarkovField, SpatialMixture
from bayes_nbgam.smooths.bases.random_effect import RandomEffect
from bayes_nbgam.smooths.bases.shape import SHAPES
from bayes_nbgam.smooths.bases.sphere import SphericalSpline
from bayes_nbgam.smooths.bases.thin_plate import ShrunkThinPlate, ThinPlate
from bayes_nbgam.smooths.basis import Basis, BasisSpec, Traits
from bayes_nbgam.smooths.build import build_smooths
from bayes_nbgam.smooths.options import OPTIONS
from bayes_nbgam.smooths.registry import BASES, register_basis
from bayes_nbgam.smooths.smooth import Smooth
from bayes_nbgam.smooths.spec import SmoothSpec, Source, Values

__all__ = [
    "BASES",
    "OPTIONS",
    "Basis",
    "BasisSpec",
    "Smooth",
    "SmoothSpec",
    "Source",
    "Traits",
    "Values",
    "build_smooths",
    "register_basis",
]

register_basis("tp", ThinPlate)
register_basis("ts", ShrunkThinPlate)
register_basis("cr", Cubic)
register_basis("cs", ShrunkCubic)
register_basis("cc", CyclicCubic)
register_basis("ps", PSpline)
register_basis("cp", CyclicPSpline)
register_basis("bs", DerivativeBSpline)
register_basis("ad", Adaptive)
register_basis("gp", GaussianProcess)
register_basis("ds", DuchonSpline)
register_basis("sos", SphericalSpline)
register_basis("sz", Deviations)
register_basis("re", RandomEffect)
register_basis("fs", FactorSmooth)
register_basis("mrf", MarkovField)
register_basis("bym2", SpatialMixture)
for _name, _shaped in SHAPES.items():
    register_basis(_name, _shaped)
