"""The syntax of a value in main.cf and master.cf: lists, braces and $names. See postconf(5)."""

import operator
import re
from collections.abc import Callable
from typing import NamedTuple

from tollkit.problems import Problem

SPACE = " \t\r\n"
_MAX_DEPTH = 50
_RELATIONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class Span(NamedTuple):
    start: int
    end: int
    text: str


def spans(value: str, separators: str = SPACE + ",") -> list[Span]:
    """The words of a list. Nothing between braces separates."""
    found, start, depth = [], 0, 0
    for at, character in enumerate(value):
        depth = max(depth + (character == "{") - (character == "}"), 0)
        if character in separators and not depth:
            found.append(Span(start, at, value[start:at]))
            start = at + 1
    return [it for it in (*found, Span(start, len(value), value[start:])) if it.text]


def split(value: str) -> list[str]:
    """At commas and spaces, except between braces."""
    return [it.text for it in spans(value)]


def unbraced(word: str) -> str:
    return word[1:-1].strip(SPACE) if word.startswith("{") and word.endswith("}") else word


def option_of(word: str, name: str) -> str | None:
    """From a milter or a policy service written as { address, name=value, { name = value } }."""
    pairs = (unbraced(it).partition("=") for it in split(unbraced(word))[1:])
    return {key.strip(): value.strip() for key, _, value in pairs}.get(name)


def literal(text: str) -> str:
    """What to write, so that expansion yields `text`."""
    return text.replace("$", "$$")


def inline_table(entries: dict[str, str]) -> str:
    pairs = (f"{key}={value}" for key, value in entries.items())
    return literal(f"inline:{{ {', '.join(f'{{{it}}}' if ' ' in it else it for it in pairs)} }}")


def inline_entries(table: str) -> dict[str, str]:
    """Empty for a table of any other type."""
    if not table.startswith("inline:{"):
        return {}
    pairs = (unbraced(it).partition("=") for it in split(unbraced(table.removeprefix("inline:"))))
    return {key.strip(): value.strip() for key, _, value in pairs}


def rule_table(kind: str, rules: list[str]) -> str:
    """A cidr or regexp table that needs no file. Postfix has these since 3.7."""
    return f"{kind}:{{ {', '.join(f'{{{rule}}}' for rule in rules)} }}"


def version(text: str) -> tuple[int, ...]:
    numbers = [int(it) for it in re.findall(r"\d+", text)]
    return (*numbers, 0, 0, 0)[:3]


def expand(value: str, written: Callable[[str], str], depth: int = 0) -> str:
    """`written` gives a parameter's value, itself not yet expanded."""
    if depth > _MAX_DEPTH:
        raise Problem(f"Postfix's setting {value} refers to itself")
    result, at = "", 0
    while match := re.compile(r"\$(\$|\w+|[{(])", re.ASCII).search(value, at):
        result += value[at : match.start()]
        at = match.end()
        if match[1] == "$":
            result += "$"
            continue
        expression = match[1]
        if expression in "{(":
            at = _past_bracket(value, match.start(1))
            expression = value[match.end() : at - 1].lstrip(SPACE)
        chosen = _choose(expression, written, lambda it: expand(it, written, depth + 1))
        result += expand(chosen, written, depth + 1)
    return result + value[at:]


def _choose(expression: str, written: Callable[[str], str], expanded: Callable[[str], str]) -> str:
    if expression.startswith("{"):
        left, rest = _take_braced(expression)
        relation = re.match(r"([<>=!]=?)(level)?\s*", rest)
        if relation is None or relation[1] not in _RELATIONS:
            raise Problem(f"cannot read ${{{expression}}} in Postfix's settings")
        right, rest = _take_braced(rest[relation.end() :])
        sides = expanded(left), expanded(right)
        is_numeric = relation[2] or all(it.isdigit() for it in sides)
        holds = _RELATIONS[relation[1]](*(map(version, sides) if is_numeric else sides))
    else:
        name = re.split(r"[\s?:]", expression)[0]
        rest = expression[len(name) :].lstrip(SPACE)
        if not rest:
            return written(name)
        holds = bool(written(name))
    if not rest:
        return "true" if holds else ""
    first, second = rest[1:], ""
    if first.lstrip(SPACE).startswith("{"):
        first, after = _take_braced(first.lstrip(SPACE))
        second = unbraced(after[1:].strip(SPACE))
    return first if holds == (rest[0] == "?") else second


def _take_braced(text: str) -> tuple[str, str]:
    end = _past_bracket(text, 0)
    return text[1 : end - 1], text[end:].lstrip(SPACE)


def _past_bracket(text: str, start: int) -> int:
    opening, closing = "()" if text.startswith("(", start) else "{}"
    depth = 0
    for at in range(start, len(text)):
        depth += (text[at] == opening) - (text[at] == closing)
        if not depth:
            return at + 1
    raise Problem(f"a {closing} is missing in Postfix's setting {text}")
