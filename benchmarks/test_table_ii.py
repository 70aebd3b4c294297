"""Table II's cases under pytest-benchmark: `pytest benchmarks`. A time is for a whole call."""

from typing import Any

import pytest

from benchmarks.measuring.cases import Case, table_ii_cases


@pytest.mark.parametrize("case", table_ii_cases(), ids=lambda case: f"{case.row} on {case.column}")
def test_table_ii(benchmark: Any, case: Case) -> None:
    benchmark.group, benchmark.extra_info["frames or groups a call"] = case.column, case.units
    with case.open(threads=None) as call:
        result = benchmark(call, case.frames(-5.0))
    position = result.position if case.settings else result[0]
    assert position.size == 2 * case.units
