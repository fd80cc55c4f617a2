"""Results as text for the terminal."""

import numpy as np
import xarray as xr

from xvario.models.base import Model
from xvario.models.value import show

_MOST_ROWS = 120


def printable(text: str) -> str:
    """Names come from files, and must not carry control codes to the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else "?" for char in text)


def variogram_table(empirical: xr.Dataset) -> str:
    main = empirical["semivariance" if "semivariance" in empirical else "covariance"]
    columns = ["lag_lower", "lag_upper", "distance", "pairs", main.name]
    table = empirical[columns].to_dataframe(main.dims)[columns].reset_index().drop(columns="lag")
    facts = (
        [f"lags in {empirical['lag'].attrs['units']}"] if "units" in empirical["lag"].attrs else []
    )
    facts += [f"semivariance in {main.attrs['units']}"] if "units" in main.attrs else []
    title = "; ".join(
        [
            main.attrs.get("long_name", ""),
            f"coordinates {empirical.attrs.get('spatial_coordinates')}",
            *facts,
        ]
    )
    body = table.to_string(
        index=False, float_format="{:.6g}".format, max_rows=_MOST_ROWS, na_rep="-"
    )
    return printable(f"{title}\n{body}")


def model_text(model: Model) -> str:
    diagnostics = {} if model.diagnostics is None else model.diagnostics.as_dict()
    shown = {name: value for name, value in diagnostics.items() if name != "warnings"}
    if "coefficients" in shown:
        table = shown["coefficients"].to_dataframe().to_string(max_rows=_MOST_ROWS)
        shown["coefficients"] = table.replace("\n", "\n" + 18 * " ")
    return printable(
        "\n".join(
            [
                repr(model),
                *(
                    f"  {name:<15} {value if isinstance(value, str) else show(value)}"
                    for name, value in shown.items()
                ),
            ]
        )
    )


def scores_text(summary: xr.Dataset) -> str:
    rows = (
        f"{name:<20} {' '.join(f'{each:.6g}' for each in np.ravel(score))}"
        for name, score in summary.items()
    )
    return "\n".join(rows)


def field_text(result: xr.Dataset) -> str:
    """The range of each variable, and how many targets have each status."""
    lines = [", ".join(f"{dim}: {size}" for dim, size in result.sizes.items())]
    for name, values in sorted(result.data_vars.items()):  # a Zarr store keeps no order
        if values.dtype.kind not in "biuf":
            lines.append(f"{name}: {', '.join(map(str, np.unique(values.values.astype(str))))}")
        elif str(name).endswith("status") and "flag_meanings" in values.attrs:
            counts = {
                meaning: int((values == flag).sum())
                for flag, meaning in enumerate(values.attrs["flag_meanings"].split())
            }
            lines.append(
                f"{name}: "
                f"{', '.join(f'{count:,} {meaning}' for meaning, count in counts.items() if count)}"
            )
        else:
            lines.append(
                f"{name}: {float(values.min()):.6g} to {float(values.max()):.6g}, mean "
                f"{float(values.mean()):.6g}"
            )
    return printable("\n".join(lines))
