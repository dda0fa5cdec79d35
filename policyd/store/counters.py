"""The running totals behind the metrics. They are kept here, so that any process can show all."""

from collections.abc import Mapping

from sqlalchemy import Connection, bindparam, insert, select, update

from policyd.store.tables import counters

Key = tuple[str, str]  # the metric, and its label values with spaces between

_ADD = (
    update(counters)
    .where(counters.c.name == bindparam("its_name"), counters.c.labels == bindparam("its_labels"))
    .values(total=counters.c.total + bindparam("more"))
)


def add(connection: Connection, amounts: Mapping[Key, int]) -> None:
    for (name, labels), more in amounts.items():
        if not connection.execute(
            _ADD, {"its_name": name, "its_labels": labels, "more": more}
        ).rowcount:
            connection.execute(insert(counters), {"name": name, "labels": labels, "total": more})


def read(connection: Connection) -> dict[Key, int]:
    return {(row.name, row.labels): row.total for row in connection.execute(select(counters))}
