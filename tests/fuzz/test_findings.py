from pathlib import Path

import pytest

from tests.fuzz.targets import TARGETS

FOUND = Path(__file__).parent / "found"


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: target.__name__)
def test_each_start_and_each_earlier_finding_holds_up(target):
    found = [path.read_bytes() for path in FOUND.glob(f"{target.__name__}-*")]
    assert [target(data) for data in TARGETS[target] + found]
