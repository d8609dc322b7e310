"""What the effects, checks, reports and files of a fit and a posterior are all made from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import pandas as pd

from bayes_nbgam.arrays import Vector
from bayes_nbgam.graph.extension import Extension
from bayes_nbgam.inference.distributions import ParameterDistribution
from bayes_nbgam.inference.identification import Identification
from bayes_nbgam.specification import Specification


@dataclass(frozen=True, eq=False)
class FittedModel(ABC):
    """A model with the distribution of its parameters."""

    spec: Specification

    @abstractmethod
    def distribution(self, unconditional: bool = False) -> ParameterDistribution:
        """Give that distribution; if `unconditional`, with the uncertainty of smoothness in it."""

    @property
    @abstractmethod
    def identification(self) -> Identification:
        """The directions in which the data say nothing of the coefficients."""

    @property
    @abstractmethod
    def point(self) -> tuple[Vector, float]:
        """The working coefficients and the log dispersion, at the mode or the posterior mean."""

    @property
    def mode(self) -> Vector:
        """The coefficients at which `identification` was taken."""
        return self.point[0]

    @property
    def extension(self) -> Extension:
        """How the user changed the graph before sampling it."""
        return Extension()

    @abstractmethod
    def coef_table(
        self, exponentiate: bool = False, *, level: float = 0.95, dispersion: bool = False
    ) -> pd.DataFrame:
        """Tabulate the coefficients of interest."""

    @abstractmethod
    def variance_components(self, level: float) -> pd.DataFrame:
        """Tabulate the standard deviation that each penalty stands for."""
