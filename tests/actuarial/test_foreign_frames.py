import pandas as pd
import pyarrow as pa
import pytest

from tablecombine import actuarial

DATA = pd.DataFrame({"age": [50, 55, 60, 65] * 2, "office": list("AAAABBBB"), "years": 1e4, "due": 783 / 8})
DATA = DATA.assign(deaths=[40, 72, 95, 160, 55, 70, 121, 170], degree=1, sum_of_squares=range(3, 11), df=5)
CALLS = {
    "variance_factor": (["deaths"], {"exposure": "years", "by": "office"}),
    "pool_variance_factors": ([], {"by": ["age", "office"]}),
    "rate_limits": (["deaths"], {"exposure": "years"}),
    "uniformity_tests": (["deaths"], {"exposure": "years", "by": "office"}),
    "two_way_analysis": (["deaths"], {"weight": "years", "by": ["age", "office"], "k": 1}),
    "frequency_test": (["deaths", "due"], {}),
    "variance_by_sums_assured": (["deaths"], {"q": 0.1}),
    "multiplicative_rates": (["deaths"], {"exposure": "years", "row": "age", "column": "office"}),
    "lapse_model": (["deaths"], {"trials": "years", "factors": ["age", "office"]}),
}


@pytest.mark.parametrize("name", CALLS)
def test_an_arrow_table_gives_what_a_pandas_frame_does(name):
    arguments, options = CALLS[name]
    results = [getattr(actuarial, name)(data, *arguments, **options) for data in (DATA, pa.table(DATA))]
    plain, foreign = (result.to_csv() if name == "rate_limits" else result.summary() for result in results)
    assert plain == foreign
