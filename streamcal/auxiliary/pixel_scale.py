"""The AL pixel scale: the slope of the field angle η over the fiducial lines of a device's longest gates."""

import math
import os
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array, Floats
from streamcal.auxiliary.devices import device_names, device_parts, label, scan_value
from streamcal.errors import StreamcalError
from streamcal.instrument import Instrument, load_instrument, read_table
from streamcal.instrument.schema import suggestion
from streamcal.telescope import InstrumentSource

_MAS = {"eta_mas": 1.0, "eta_deg": 3.6e6, "eta_rad": math.degrees(3.6e6)}
_N_GATES = 5  # the fiducial lines of shorter gates lie too close together to add anything
_FEWEST_GATES = 3  # two would give a slope, but no error and no sign of a wrong row
# The units that η may come in differ by a factor of 57 or more, and no pixel is ten times as wide as long.
_MAX_ASPECT = 10
_MAX_SM_CORRECTION = 0.01


def pixel_scales(
    path: str | os.PathLike[str], instrument: InstrumentSource = "gaia", *, sm_factor: float = 1.0
) -> pa.Table:
    """Fit the scale for each device, time and AC position in a table of fiducial lines.

    Parameters
    ----------
    path
        CSV or Parquet, with `device` (or `fov`, `row` and `strip`), `gate`, one of `eta_mas`, `eta_deg` and
        `eta_rad`, and optionally `time` and `mu`.
    sm_factor : float
        Multiplies the scale of a device that takes it from another, as SM does from AF1.

    Returns
    -------
    pyarrow.Table
        `device`, `time` and `mu` where given, `pixel_scale_mas`, `error_mas`, `rms_mas` and `n_gates`.
    """
    if not abs(sm_factor - 1) <= _MAX_SM_CORRECTION:
        raise StreamcalError(f"The SM factor is {sm_factor:g}, but must be within 1 % of 1, such as 1.00002.")
    instrument, origin = load_instrument(instrument), os.fspath(path)
    ac_scale_mas = scan_value(instrument, "ac_pixel_scale_mas")
    names = device_names(instrument)
    lenders = _lenders(instrument, names)
    lines = {gate: instrument.exposure(gate).fiducial_line for gate in instrument.document["gates"]}
    longest = sorted(lines, key=lambda gate: -lines[gate])[:_N_GATES]

    rows = _read(origin, instrument, names)
    wanted = ~np.isin(rows["device"], list(lenders))
    if not wanted.any():
        raise StreamcalError(f"{origin} has no device with several gates. Add the rows of such devices.")
    rows = {column: values[wanted] for column, values in rows.items()}
    places = [column for column in ("time", "mu") if column in rows]
    keys = np.column_stack([np.searchsorted(names, rows["device"]), *(rows[column] for column in places)])
    keys, group = np.unique(keys, axis=0, return_inverse=True)
    table = {"device": np.array(names)[keys[:, 0].astype(int)], **dict(zip(places, keys.T[1:], strict=True))}

    def refuse(bad: Array, complaint: Callable[[int], str]) -> None:
        if bad.any():
            index = int(bad.argmax())
            where = "".join(f", {column} {table[column][index]:.10g}" for column in places)
            raise StreamcalError(f"{origin}: {table['device'][index]}{where}: {complaint(index)}")

    used = np.isin(rows["gate"], longest)
    group, line = group.ravel()[used], np.array([lines[gate] for gate in rows["gate"][used]])
    distinct = np.unique(np.column_stack([group, line]), axis=0)[:, 0].astype(int)
    n_gates = np.bincount(distinct, minlength=len(keys))
    refuse(
        n_gates < _FEWEST_GATES,
        lambda index: (
            f"the table has {n_gates[index]} of the gates {', '.join(longest)}, but a fit needs "
            f"{_FEWEST_GATES}. Add the others, with exactly the same time and mu, or delete these rows."
        ),
    )
    scale, error, rms = _fit_lines(group, line, rows["eta_mas"][used])
    refuse(
        rms > np.abs(scale),
        lambda index: (
            f"η lies {rms[index]:.3g} mas rms off a straight line, over a pixel. Look for a wrong `gate` or "
            "η, or for rows of several times or positions without a `time` or `mu` column."
        ),
    )
    refuse(
        ~((scale > ac_scale_mas / _MAX_ASPECT) & (scale < ac_scale_mas * _MAX_ASPECT)),
        lambda index: (
            f"the scale comes out as {scale[index]:.6g} mas a pixel. Check that η is in the unit that its "
            "heading names, and that it rises with the TDI line."
        ),
    )
    table |= {"pixel_scale_mas": scale, "error_mas": error, "rms_mas": rms, "n_gates": n_gates}
    return _with_borrowers(table, lenders, sm_factor)


def _read(origin: str, instrument: Instrument, names: list[str]) -> dict[str, Array]:
    """`device` and `gate` as the instrument spells them, `eta_mas`, and `time` and `mu` if they are there."""
    parts = device_parts(instrument)
    numbers, texts = [*_MAS, "time", "mu"], ["device", *(part["column"] for part in parts)]
    table = read_table(origin, numbers, ["gate", *texts], optional=numbers + texts)
    if not len(table["gate"]):
        raise StreamcalError(f"{origin} has no rows. Give one for each device and gate.")
    if len(angles := [column for column in _MAS if column in table]) != 1:
        raise StreamcalError(
            f"{origin} needs exactly one of the columns {', '.join(f'`{column}`' for column in _MAS)}, "
            f"but has {len(angles)}. Name the column of η after its unit."
        )
    for column in (*angles, "time", "mu"):
        if column in table and (blank := np.isnan(table[column])).any():
            raise StreamcalError(
                f"{origin}: `{column}` has no value in data row {blank.argmax() + 1}. "
                "Fill it in, or delete the row."
            )
    if "device" not in table:
        if not parts or any(part["column"] not in table for part in parts):
            others = f", or all of {', '.join(f'`{column}`' for column in texts[1:])}" if parts else ""
            raise StreamcalError(f"{origin} names no device. Add a column `device`{others}.")
        cells, inverse = np.unique([table[column] for column in texts[1:]], axis=1, return_inverse=True)
        table["device"] = np.array([_joined(instrument, list(cell)) for cell in cells.T])[inverse.ravel()]
    gates, part = list(instrument.document["gates"]), None
    for entry in instrument.document["naming"]["parts"]:
        if entry["column"] == "gate":
            # Gaia has gates that no unit uses. A table may list them all the same.
            gates, part = list(dict.fromkeys(gates + entry["labels"])), entry
    return {
        "device": _known(table["device"], names, str, f"{origin}: {instrument.name} has no device"),
        "gate": _known(
            table["gate"],
            gates,
            lambda value: value if part is None else label(part, value),
            f"{origin}: {instrument.name} has no gate",
        ),
        "eta_mas": table[angles[0]] * _MAS[angles[0]],
        **{column: table[column] for column in ("time", "mu") if column in table},
    }


def _joined(instrument: Instrument, values: list[str]) -> str:
    parts = device_parts(instrument)
    labels = [label(part, value) for part, value in zip(parts, values, strict=True)]
    name = "-".join(labels)
    for part, found in zip(parts, labels, strict=True):
        name = name.replace(f"{{{part['column']}}}", found.removeprefix(part["prefix"]))
    return name


def _known(values: Array, names: list[str], spell: Callable[[str], str], complaint: str) -> Array:
    folded = {name.casefold(): name for name in names}
    distinct, inverse = np.unique(values, return_inverse=True)
    spelt = [spell(str(value)) for value in distinct]
    for name in spelt:
        if name.casefold() not in folded:
            raise StreamcalError(f"{complaint} {name!r}. Correct those rows. {suggestion(name, names)}")
    return np.array([folded[name.casefold()] for name in spelt])[inverse]


def _fit_lines(group: Array, line: Floats, eta_mas: Floats) -> tuple[Floats, Floats, Floats]:
    """For each group: the least-squares slope, its standard error, and the scatter about the line."""
    count = np.bincount(group)
    # η reaches 10⁶ mas and more, so the means come off before anything is squared.
    x, y = (values - (np.bincount(group, values) / count)[group] for values in (line, eta_mas))
    spread = np.bincount(group, x * x)
    with np.errstate(all="ignore"):
        slope = np.bincount(group, x * y) / spread
        rms = np.sqrt(np.bincount(group, (y - slope[group] * x) ** 2) / (count - 2))
    return slope, rms / np.sqrt(spread), rms


def _lenders(instrument: Instrument, names: list[str]) -> dict[str, str]:
    """For each device that has no fit of its own, the one whose scale it takes."""
    swaps = instrument.document["devices"]["pixel_scale_from"]
    swapped = {name: "-".join(swaps.get(part, part) for part in name.split("-")) for name in names}
    return {name: lender for name, lender in swapped.items() if lender != name}


def _with_borrowers(table: dict[str, Array], lenders: dict[str, str], factor: float) -> pa.Table:
    parts = [table]
    for name, lender in lenders.items():
        part = {column: values[table["device"] == lender] for column, values in table.items()}
        part["device"] = np.full(len(part["device"]), name)
        part["n_gates"] = np.zeros_like(part["n_gates"])
        parts.append(part | {column: factor * part[column] for column in ("pixel_scale_mas", "error_mas")})
    joined = {column: np.concatenate([part[column] for part in parts]) for column in table}
    return pa.table(joined).take(np.argsort(joined["device"], kind="stable"))
