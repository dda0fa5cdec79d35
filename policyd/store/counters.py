"""The running totals behind the metrics. They are kept here, so that any process can show all."""

from collections.abc import Mapping

from sqlalchemy import select, update

from policyd.store.prepared import Prepared, Session, given, inserting
from policyd.store.tables import counters

Key = tuple[str, str]  # the metric, and its label values with spaces between

_ALL = Prepared(select(counters))
_START = Prepared(inserting(counters))
_ADD = Prepared(
    update(counters)
    .filter_by(name=given("metric"), labels=given("values"))
    .values(total=counters.c.total + given("more"))
)


def add(tx: Session, amounts: Mapping[Key, int]) -> None:
    for (name, labels), more in amounts.items():
        if not _ADD.run(tx, metric=name, values=labels, more=more):
            _START.run(tx, name=name, labels=labels, total=more)


def read(tx: Session) -> dict[Key, int]:
    return {(name, labels): total for name, labels, total in _ALL.rows(tx)}
