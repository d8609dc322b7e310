"""Train the terms whose effects depend on each other within groups."""

from dataclasses import replace

from bayes_nbgam.smooths.bases.correlated import train_correlated
from bayes_nbgam.smooths.bases.serial import train_serial
from bayes_nbgam.smooths.basis import Penalised
from bayes_nbgam.smooths.spec import Bar, SmoothSpec, Source


def settled(spec: SmoothSpec, source: Source) -> SmoothSpec:
    """Decide whether a lone effect is one column, or a factor's correlated ones."""
    if spec.bar is None or spec.kind != "s":
        return spec
    if any(source.levels(name) for effect in spec.bar.effects for name in effect):
        return replace(spec, kind=spec.bar.structure)
    return replace(spec, bar=None)


def train_bar(bar: Bar, covariates: tuple[str, ...], source: Source) -> Penalised:
    """Train a basis on all the rows. Its covariates are the groups, and then the others."""
    if bar.structure == "us":
        return train_correlated(bar, covariates, source)
    return train_serial(bar, covariates, source)
