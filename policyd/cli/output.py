"""The two forms of every listing: a table for people, and JSON for programs."""

import json
from collections.abc import Mapping, Sequence

import click

from tollkit.headers import one_line
from tollkit.units import describe_time

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def print_rows(
    rows: Sequence[Mapping[str, object]], columns: Sequence[str], empty: str, *, as_json: bool
) -> None:
    """JSON has every field, and the table only `columns`. A name that ends in At is a time."""
    if as_json:
        print_json(rows)
        return
    table = [[name.removesuffix("At").upper() for name in columns]]
    table += ([_cell(name, row[name])[:80] for name in columns] for row in rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in table)
    click.echo("\n".join(lines) if rows else empty)


def _cell(name: str, value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(_cell(name, each) for each in value) or "-"
    if name.endswith("At") and isinstance(value, int):
        return describe_time(value // 1000)
    return "-" if value in (None, "") else one_line(str(value))


def print_record(record: Mapping[str, object], *, as_json: bool, text: str | None = None) -> None:
    if as_json:
        print_json(record)
    else:
        lines = (
            f"{name.removesuffix('At') + ':':15} {_cell(name, it)}" for name, it in record.items()
        )
        click.echo(text or "\n".join(lines))
