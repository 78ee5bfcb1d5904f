"""The calibrated profile of each window."""

import pyarrow as pa

from streamcal.measure.matching import Matcher, ragged_column
from streamcal.model.estimate import covariance_root, model_of
from streamcal.windows.passing import with_columns


class Predictor:
    """Adds `model` and, with `errors`, `model_error`. They are null where there is no solution."""

    stage = "Predicting windows"

    def __init__(self, matcher: Matcher, errors: bool) -> None:
        self.matcher, self._errors = matcher, errors

    def __call__(self, batch: pa.RecordBatch, origin: str, first_row: int) -> pa.RecordBatch:
        profiles, errors = [], []
        for match in self.matcher.match(batch, origin, first_row)[1]:
            solution, model = match.solution, model_of(match.solution)
            profiles.append((match.rows, model.evaluate(solution.coefficients, match.windows)))
            if self._errors:
                errors.append((match.rows, model.sample_errors(covariance_root(solution), match.windows)))
        columns = {"model": profiles, "model_error": errors} if self._errors else {"model": profiles}
        return with_columns(
            batch, {name: ragged_column(batch.num_rows, parts) for name, parts in columns.items()}
        )
