"""The `predict` command."""

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Mapping

import pandas as pd

from bayes_nbgam import require
from bayes_nbgam.cli import terminal
from bayes_nbgam.cli.paths import check_outputs
from bayes_nbgam.cli.reading import has_row_names, read_data, with_lags
from bayes_nbgam.cli.records import as_json
from bayes_nbgam.data.writing import replacing, write_csv
from bayes_nbgam.errors import DataError, DataWarning, ModelError, warn
from bayes_nbgam.frame.columns import Storage
from bayes_nbgam.loading import load
from bayes_nbgam.many.fits import Fits
from bayes_nbgam.reports.text import printable


def predict(arguments: Namespace, warned: list[str]) -> int:
    """Write a row of predictions for each row of the new table."""
    check_outputs([arguments.model, arguments.data], {"--output": arguments.output})
    if isinstance(result := load(arguments.model), Fits):
        raise ModelError(
            f"'{arguments.model}' holds many fits. Predict from them in Python, with bn.load()."
        )
    if arguments.lags is None and (arguments.time or arguments.group):
        raise ModelError("--time and --group say how to make lags, so they need --lags too.")
    storage = result._spec.design.frame.storage
    new = with_lags(_read_like_training(arguments, storage), arguments)
    for name in (name for name in storage if storage[name].width and name not in new):
        if arguments.lags is None and name.endswith("_lag") and name[:-4] in new:
            raise DataError(f"The data have no matrix '{name}'. Give --lags as for the fit.")
    require.columns("--keep", arguments.keep, new.columns)
    table = result.predict(
        new,
        arguments.kind,
        arguments.level,
        arguments.unconditional,
        exclude=arguments.exclude,
        counts=arguments.counts,
    )
    interval = table.attrs.get("interval")
    if note := table.attrs.get("new_levels"):
        warn(note, DataWarning)
    table = _beside(new[list(dict.fromkeys(arguments.keep))], table)
    if arguments.json:
        record = {"kind": arguments.kind, "interval": interval, "index": list(table.index)}
        text = as_json(record | {"predictions": table.to_dict("records"), "warnings": warned})
    else:
        write_csv(table, stream := io.StringIO(), index=has_row_names(new))
        text = stream.getvalue().removesuffix("\n")
    if arguments.output is not None:
        with replacing(arguments.output) as draft:
            draft.write_text(text + "\n", encoding="utf-8", newline="")
    elif sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        terminal.show(text)
    else:
        # A file or pipe gets UTF-8 whatever the locale, but may still end at a terminal.
        sys.stdout.buffer.writelines(f"{line}\n".encode() for line in printable(text).split("\n"))
    return 0


def _read_like_training(arguments: Namespace, storage: Mapping[str, Storage]) -> pd.DataFrame:
    """Read the model's factors as labels, even where this table's few look like numbers."""
    with warnings.catch_warnings(record=True) as first:
        new = read_data(arguments)
    if labels := [name for name in storage if name in new and _misread(new[name], storage[name])]:
        return read_data(arguments, labels)
    for warning in first:
        warnings.warn(warning.message, stacklevel=1)
    return new


def _misread(column: pd.Series, trained: Storage) -> bool:
    if not trained.is_factor or not all(isinstance(level, str) for level in trained.stored):
        return False
    is_text = pd.api.types.is_string_dtype(column.dtype)
    return "NA" in trained.levels or (not is_text and column.count() > 0)


def _beside(kept: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Put the kept columns first, under one row of distinct names."""
    names = [f"{x[1]} {x[0]}" if isinstance(x, tuple) else str(x) for x in table.columns]
    kept = kept.rename(columns=lambda name: f"{name} (input)" if name in names else name)
    return pd.concat([kept, table.set_axis(names, axis=1)], axis=1)
