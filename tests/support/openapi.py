import re
from pathlib import Path

import jsonschema
import yaml

DESCRIPTION = yaml.safe_load((Path(__file__).parents[2] / "docs/openapi.yaml").read_text())


def operations(tag):
    return {
        (method.upper(), path): operation
        for path, item in DESCRIPTION["paths"].items()
        for method, operation in item.items()
        if tag in ((isinstance(operation, dict) and operation["tags"]) or ())
    }


def as_described(routes):
    return {(method, re.sub(r"<(?:\w+:)?(\w+)>", r"{\1}", path)) for method, path in routes}


def check(tag, method, url, answer):
    """Raises unless the file describes this answer."""
    fitting = [
        (path.count("{"), operation)
        for (its_method, path), operation in operations(tag).items()
        if its_method == method and re.fullmatch(re.sub(r"{\w+}", "[^/]+", path), url.split("?")[0])
    ]
    if answer.status >= 400 and (not fitting or answer.status not in (402, 410)):
        response = DESCRIPTION["components"]["responses"]["Error"]
    else:
        response = min(fitting, key=lambda it: it[0])[1]["responses"][str(answer.status)]
    content = response["content"][answer.headers["Content-Type"].partition(";")[0]]
    if schema := content.get("schema"):
        whole = schema | {"components": DESCRIPTION["components"]}
        jsonschema.Draft202012Validator(whole).validate(answer.json)
