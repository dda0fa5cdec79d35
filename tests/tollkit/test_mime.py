import base64

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tollkit import mime
from tollkit.message import Message


def read(raw):
    return mime.read(Message.parse(raw))


def multipart(*parts, boundary=b"b"):
    inside = b"".join(b"--%s\r\n%s\r\n" % (boundary, part) for part in parts)
    head = b"Content-Type: multipart/mixed; boundary=%s\r\n\r\n" % boundary
    return head + inside + b"--%s--\r\n" % boundary


@pytest.mark.parametrize(
    ("charset", "encoding", "body", "text"),
    [
        (b"iso-8859-1", b"quoted-printable", b"caf=E9 =\r\n=80", "café €"),
        (b'"Shift_JIS"', b"BASE64", base64.b64encode("東京".encode("cp932")), "東京"),
        (b"utf-8", b"base64", b"w6l0w6k", "été"),
        (b"us-ascii", b"8bit", "été".encode(), "été"),
        (b"no-such", b"no-such", b"\xe9t\xe9", "été"),
        (b"hex", b"7bit", b"abc", "abc"),
        (b"utf-7", b"7bit", b"+2AA-", "?"),
    ],
)
def test_text_is_decoded(charset, encoding, body, text):
    head = b"Content-Type: text/plain; charset=%s\nContent-Transfer-Encoding: %s\n\n"
    assert read(head % (charset, encoding) + body).text == text


def test_html_becomes_the_text_that_a_reader_sees():
    html = '<style>p{}</style><p title="a>b">un<b>sub</b><!-- x -->scribe&nbsp;&amp;<br>1 < 2'
    assert mime.html_to_text(html) == "unsubscribe &\n1 < 2"


def test_attachments_are_told_from_text_and_named():
    content = read(
        multipart(
            b"\r\nHello",
            b"Content-Type: text/html\r\n\r\n<p>Other",
            b"Content-Disposition: attachment; filename*=utf-8''..%2F%C3%A9.txt\r\n\r\nfile",
            b'Content-Type: image/png; name="=?utf-8?q?=C3=BC.png?="\r\n\r\n',
            b"Content-Type: message/rfc822\r\n\r\nSubject: x",
        )
    )
    assert (content.text, content.all_text, content.limit) == ("Hello", "Hello\nOther", None)
    assert [it.name for it in content.attachments] == ["é.txt", "ü.png", "message.eml"]
    assert content.attachments[0].data == b"file"


@pytest.mark.parametrize(("depth", "text"), [(mime.MAX_DEPTH, "deep"), (2000, "")])
def test_nesting_has_a_limit(depth, text):
    raw = b"\r\ndeep"
    for level in range(depth):
        raw = multipart(raw, boundary=b"b%d" % level)
    content = read(raw)
    assert content.text == text
    assert content.limit == (None if text else "parts nested more than 20 deep are not read")


def test_parts_and_text_have_limits():
    assert "500 parts" in read(multipart(*[b"\r\nx"] * 10_000)).limit
    long = read(b"\r\n" + b"x" * (mime.MAX_TEXT + 1))
    assert (len(long.text), "characters" in long.limit) == (mime.MAX_TEXT, True)


_PIECES = [b"Content-Type: ", b"multipart/x", b"text/html", b"; boundary=b", b"\r\n", b"--b", b"="]
_PIECES += [b"; name*0*=", b"; name*=x''", b"; charset=", b"Content-Transfer-Encoding: base64"]


@given(st.lists(st.sampled_from(_PIECES) | st.binary(max_size=4), max_size=40))
def test_anything_can_be_read_and_stored(pieces):
    content = read(b"".join(pieces))
    text = content.all_text + "".join(it.name for it in content.attachments)
    assert text.encode().decode() == text
