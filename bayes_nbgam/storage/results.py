"""Save and load a fit or a posterior."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_nbgam.data.writing import replacing
from bayes_nbgam.errors import ModelError
from bayes_nbgam.nonlinear import with_own
from bayes_nbgam.results.base import Result
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior
from bayes_nbgam.storage import netcdf
from bayes_nbgam.storage.decoding import decode
from bayes_nbgam.storage.encoding import encode


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a result to one netCDF file. A failure leaves any older file whole."""
    name, parts = _name(path), dict[str, Any]()
    if isinstance(result, Fit):
        kind, groups = "fit", {}
        parts.update(
            estimate=result._estimate, inference=result._inference, correction=result._correction
        )
    elif isinstance(result, Posterior):
        kind = "posterior"
        groups = {node.path: node.to_dataset(inherit=False) for node in result.idata.subtree}
        parts.update(provenance=result._provenance)
    else:
        raise ModelError(f"Only a Fit or a Posterior can be saved, not a {type(result).__name__}.")
    manifest, pools = encode({"specification": result._spec, **parts})
    try:
        with replacing(path) as draft:
            netcdf.write(draft, netcdf.Contents(kind, manifest, pools, groups))
    except OSError as error:
        raise ModelError(f"Cannot write '{name}'. {error.strerror or error}.") from error
    except (TypeError, ValueError) as error:
        raise ModelError(f"Cannot write '{name}'. netCDF cannot hold idata: {error}") from error


def load(
    path: str | os.PathLike[str], *, functions: Mapping[str, Any] | None = None
) -> Fit | Posterior:
    """Read a file that `Fit.save` or `Posterior.save` wrote. Loading runs no code from the file.

    Parameters
    ----------
    path
        The file.
    functions
        Your own nonlinear functions, as they were given to `Model`. Your own bases must be
        registered again too.

    Examples
    --------
    >>> import tempfile
    >>> import bayes_nbgam as bn
    >>> fit = bn.Model("Days ~ Eth", bn.load_dataset("quine")).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/days.nc")
    ...     load(f"{folder}/days.nc").theta == fit.theta
    True
    """
    name = _name(path)
    if functions is not None and not isinstance(functions, Mapping):
        raise ModelError(f"`functions` must be a dict, not {type(functions).__name__}.")
    known = with_own(functions or {})
    try:
        contents = netcdf.read(Path(os.path.expanduser(name)))
        return _result(contents, decode(contents.manifest, contents.pools, known))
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


def _result(contents: netcdf.Contents, parts: Mapping[str, Any]) -> Fit | Posterior:
    spec = parts["specification"]
    if contents.kind == "fit":
        return Fit(spec, parts["estimate"], parts["inference"], parts["correction"])
    if contents.kind == "posterior":
        return Posterior(spec, xr.DataTree.from_dict(contents.groups), parts["provenance"])
    raise netcdf.Unreadable(
        f"It holds an unknown kind of result, {contents.kind!r}. {netcdf.NEWER}"
    )
