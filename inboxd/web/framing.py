"""A stranger's HTML, made safe twice: sanitised, and then framed without scripts or network."""

import base64
import re

import nh3

from tollkit.http import Response, html_response
from tollkit.mime import Content

MAX_TAGS = 20_000  # the sanitiser's time grows with the square of the nesting
MAX_IMAGE_BYTES = 10_000_000  # of all the embedded images together

_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'none'; "
    "frame-ancestors 'self'; sandbox allow-popups allow-popups-to-escape-sandbox"
)
_HEAD = (
    '<!doctype html><meta http-equiv="x-dns-prefetch-control" content="off"><base target="_blank">'
    "<style>body { font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere }"
    "img { max-width: 100% }</style>"
)
_LOOKS = {"align", "bgcolor", "border", "cellpadding", "cellspacing", "color", "dir", "face"}
_LOOKS |= {"height", "size", "style", "valign", "width"}
_IMAGE = r"image/(?:gif|jpeg|png|webp)"


def can_frame(content: Content) -> bool:
    return bool(content.html.strip()) and content.html.count("<") <= MAX_TAGS


def frame(content: Content) -> Response:
    images = {
        it.content_id: it for it in content.attachments if re.fullmatch(_IMAGE, it.content_type)
    }
    room = MAX_IMAGE_BYTES

    def keep(_tag: str, attribute: str, value: str) -> str | None:
        nonlocal room
        if attribute == "href":
            return value if re.match(r"(?i)\s*(?:https?|mailto):", value) else None
        if attribute == "style":
            return None if re.search(r"(?i)url\s*\(|image-set|\\", value) else value
        if attribute != "src" or re.match(f"data:{_IMAGE};", value):
            return value
        image = images.get(f"<{value.removeprefix('cid:')}>")
        if image is None or len(image.data) > room:
            return None
        room -= len(image.data)
        return f"data:{image.content_type};base64,{base64.b64encode(image.data).decode()}"

    clean = nh3.clean(
        content.html if can_frame(content) else "",
        tags=nh3.ALLOWED_TAGS | {"font", "tfoot"},
        clean_content_tags={"script", "style", "title"},
        attributes=nh3.ALLOWED_ATTRIBUTES | {"*": _LOOKS},
        attribute_filter=keep,
        url_schemes={"cid", "data", "http", "https", "mailto"},
    )
    headers = {"Content-Security-Policy": _POLICY, "Referrer-Policy": "no-referrer"}
    return html_response(_HEAD + clean, 200, **headers)
