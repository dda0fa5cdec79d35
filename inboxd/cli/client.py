"""How the verbs reach the running daemon, and show what it answers."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click

from inboxd.config import Config
from inboxd.service import api_token
from tollkit.endpoints import is_answering
from tollkit.headers import one_line
from tollkit.problems import Problem
from tollkit.units import describe_time
from tollkit.web_client import ask_json

Json = dict[str, Any]

json_option = click.option("--json", "as_json", is_flag=True, help="Print every field, as JSON.")


def ask(path: Path, method: str, route: str, body: object = None) -> Json:
    config = Config.load(path)
    if not is_answering(config.api.listen):
        raise Problem(f"no daemon is on {config.api.listen}; start it with `mailtoll-inbox run`")
    url = f"http://{config.api.listen}/api{route}"
    try:
        return ask_json(url, body, method, Authorization=f"Bearer {api_token(config.paths)}")
    except Problem as problem:
        raise Problem(re.sub(rf"^{re.escape(url)} answered \d+: ", "", str(problem))) from None


def segment(text: str) -> str:
    return quote(text, safe="")


def show(
    rows: Sequence[Json], cells: Callable[[Json], Iterable[object]], empty: str, as_json: bool
) -> None:
    """A line for each row. Cells hold strangers' text, which must not reach the terminal raw."""
    if as_json:
        click.echo(json.dumps(rows, indent=2))
        return
    for row in rows:
        click.echo("  ".join(one_line(str(cell)) for cell in cells(row) if cell))
    if not rows:
        click.echo(empty)


def sender(message: Json, field: str) -> str:
    proof = "" if message["authenticated"] else " (unverified)"
    return f"{message[field] or 'unknown sender'}{proof}"


def time(milliseconds: int) -> str:
    return describe_time(milliseconds // 1000)
