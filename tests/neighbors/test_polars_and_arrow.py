import datetime
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import lpsketch

pl = pytest.importorskip("polars")

ROWS = np.array([[0.0, 1], [2, 3]])
NO_NUMBERS = {
    "date": pl.Series([datetime.date(2020, 1, 1)] * 2),
    "datetime": pl.Series([datetime.datetime(2020, 1, 1)] * 2),
    "zoned": pl.Series([datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)] * 2),
    "time": pl.Series([datetime.time(1)] * 2),
    "duration": pl.Series([datetime.timedelta(1)] * 2),
    "categorical": pl.Series(["1", "2"], dtype=pl.Categorical),
    "enum": pl.Series(["1", "2"], dtype=pl.Enum(["1", "2"])),
}


@pytest.fixture(params=["polars", "pyarrow"])
def frame_of(request):
    pytest.importorskip(request.param)
    if request.param == "polars":
        return pl.DataFrame
    return lambda columns: pl.DataFrame(columns).to_arrow()


@pytest.mark.parametrize("column", NO_NUMBERS.values(), ids=NO_NUMBERS)
def test_a_column_of_no_numbers_is_refused_by_name(column, frame_of):
    frame = frame_of({"size": [1.0, 2.0], "when": column})
    regressor = lpsketch.SketchKNeighborsRegressor(1)
    for call in (
        lpsketch.SketchNearestNeighbors().fit,
        lpsketch.SketchNearestNeighbors(n_neighbors=1).fit(ROWS).kneighbors,
        lpsketch.LpSketchTransformer().fit,
        lpsketch.lp_distances,
        lambda y: regressor.fit(ROWS, y),
    ):
        with pytest.raises(ValueError, match=r"Column 'when' .* not a real number"):
            call(frame)
    with pytest.raises(ValueError, match="not a real number"):
        regressor.fit(ROWS, frame["when"])


def test_numbers_of_every_kind_are_taken(frame_of):
    frame = frame_of({"a": [True, False], "b": [1, 5], "c": [Decimal("0.5"), Decimal("2.5")]})
    rows = [[1, 1, 0.5], [0, 5, 2.5]]
    assert_allclose(lpsketch.lp_distances(frame, p=2), cdist(rows, rows))


@pytest.mark.parametrize("column", [[1.0, None], [1, None], [True, None]])
def test_a_null_is_refused_by_the_name_of_its_column_unless_the_metric_takes_it(column, frame_of):
    frame = frame_of({"size": [1.0, 2.0], "gap": column, "age": [3, 4]})
    for call in (
        lpsketch.SketchNearestNeighbors().fit,
        lpsketch.LpSketchTransformer().fit,
        lpsketch.lp_distances,
    ):
        with pytest.raises(ValueError, match="Column 'gap' of X holds a null"):
            call(frame)
    model = lpsketch.SketchNearestNeighbors(n_neighbors=1, metric="nan_euclidean").fit(frame)
    assert_allclose(model.kneighbors()[0], np.sqrt(3))


def test_nan_in_a_table_is_named(frame_of):
    with pytest.raises(ValueError, match="NaN"):
        lpsketch.SketchNearestNeighbors().fit(frame_of({"size": [1.0, np.nan]}))
