"""Save and load a fit or a posterior."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_nbgam import require
from bayes_nbgam.data.writing import replacing
from bayes_nbgam.errors import ModelError
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.sampled_fit import SampledFit
from bayes_nbgam.nonlinear import with_own
from bayes_nbgam.storage import netcdf
from bayes_nbgam.storage.decoding import decode
from bayes_nbgam.storage.encoding import encode


def save(result: FittedModel, path: str | os.PathLike[str]) -> None:
    """Write a result to one netCDF file. A failure leaves any older file whole."""
    parts: dict[str, object] = {"specification": result.spec}
    if isinstance(result, LaplaceFit):
        kind, groups = "fit", {}
        parts.update(
            estimate=result.estimate,
            inference=result.inference,
            correction=result.correction_to_save(),
        )
    else:
        assert isinstance(result, SampledFit)
        kind = "posterior"
        groups = {node.path: node.to_dataset(inherit=False) for node in result.idata.subtree}
        parts.update(provenance=result.provenance)
    write(path, kind, parts, groups)


def write(
    path: str | os.PathLike[str],
    kind: str,
    parts: Mapping[str, object],
    groups: Mapping[str, xr.Dataset] | None = None,
) -> None:
    """Write the parts of any kind of result."""
    name, (manifest, pools) = _name(path), encode(parts)
    try:
        with replacing(path) as draft:
            netcdf.write(draft, netcdf.Contents(kind, manifest, pools, groups or {}))
    except OSError as error:
        raise ModelError(f"Cannot write '{name}'. {error.strerror or error}.") from error
    except (TypeError, ValueError) as error:
        raise ModelError(f"Cannot write '{name}'. netCDF cannot hold idata: {error}") from error


def read[T](
    path: str | os.PathLike[str],
    functions: Mapping[str, object] | None,
    makers: Mapping[str, Callable[[Mapping[str, Any], Mapping[str, xr.Dataset]], T]],
) -> T:
    """Make a result of its parts and groups, by its kind, or say what is wrong with the file."""
    name, known = _name(path), with_own(require.mapping("functions", functions))
    try:
        contents = netcdf.read(Path(os.path.expanduser(name)))
        if contents.kind not in makers:
            raise netcdf.Unreadable(
                f"It holds an unknown kind of result, {contents.kind!r}. {netcdf.NEWER}"
            )
        parts = decode(contents.manifest, contents.pools, known)
        return makers[contents.kind](parts, contents.groups)
    except netcdf.Unreadable as error:
        raise ModelError(f"Cannot load '{name}'. {error}") from None
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise ModelError(f"Cannot load '{name}'. {error.strerror}.") from None
    except MemoryError:
        raise
    except Exception as error:
        # HDF5, xarray and JSON report damage with nearly every type of exception.
        raise ModelError(
            f"Cannot load '{name}'. The file is cut short or damaged. Copy or save it again."
        ) from error


def _name(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"`path` must name a file, but it is a {type(path).__name__}.")
    return os.fsdecode(path)


def loaded_fit(parts: Mapping[str, Any], _: object) -> LaplaceFit:
    """Put a fit together."""
    return LaplaceFit(*(parts[x] for x in ("specification", "estimate", "inference", "correction")))


def loaded_posterior(parts: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> SampledFit:
    """Put a posterior together."""
    return SampledFit(parts["specification"], xr.DataTree.from_dict(groups), parts["provenance"])
