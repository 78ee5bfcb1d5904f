"""A solution's coefficients as a plain table."""

import itertools

import pyarrow as pa
import pyarrow.parquet as pq

from streamcal.model.estimate import Estimate, model_of
from streamcal.model.spec import own_splines
from streamcal.outputs import csv_bytes


def encode_table(solution: Estimate, suffix: str) -> bytes:
    """The content of a `.csv` or a `.parquet` file."""
    if suffix == ".csv":
        return csv_bytes(_table(solution))
    sink = pa.BufferOutputStream()
    pq.write_table(_table(solution), sink)
    return bytes(sink.getvalue().to_pybytes())


def _table(solution: Estimate) -> pa.Table:
    """One row a coefficient. `spline_NAME` is the index of its B-spline in that dependence, or null."""
    model = model_of(solution)
    spec = model.spec
    names = {index: f"spline_{model.dependences[index].name}" for index in spec.dependences}
    rows = []
    for group in model.layout.groups:
        terms = spec.shape_terms if group.is_shape else spec.shift_terms
        for component in range(group.components.start, group.components.stop):
            kind = "shape" if group.is_shape else ("shift_al", "shift_ac")[component]
            for number, term in enumerate(terms):
                owned = zip(term, own_splines(terms, number), strict=True)
                for indices in itertools.product(*(range(own, spline.size) for spline, own in owned)):
                    splines = {names[one.dependence]: index for one, index in zip(term, indices, strict=True)}
                    rows.append(
                        {
                            "tau_term": group.tau,
                            "component": component + 1,
                            "kind": kind,
                            "term": number,
                            **splines,
                        }
                    )
    labels = {"tau_term": pa.int32(), "component": pa.int32(), "kind": pa.string(), "term": pa.int32()}
    labels |= dict.fromkeys(names.values(), pa.int32())
    return pa.table(
        {
            **{name: [getattr(solution, name)] * len(rows) for name in ("unit", "start", "stop")},
            **{name: pa.array([row.get(name) for row in rows], type_) for name, type_ in labels.items()},
            "coefficient": solution.coefficients,
            "error": solution.errors,
            "misfit": pa.array([solution.misfit] * len(rows), pa.float64()),
            "poor_fit": pa.array([solution.poor_fit] * len(rows), pa.string()),
        }
    )
