import email
import email.policy

from hypothesis import given

from pipe_transport.routes.seven_bit import seven_bit
from tests.support.mail import compose
from tests.tollkit.test_message import MAIL_LIKE
from tollkit.message import Message

LINK = b"quince:/media/"


def converted(raw):
    return email.message_from_bytes(
        seven_bit(Message.parse(raw), LINK), policy=email.policy.default
    )


def test_plain_mail_is_left_alone():
    raw = compose("bob@x.example")
    assert seven_bit(Message.parse(raw), LINK) == raw


def test_text_and_header_fields_read_the_same_afterwards():
    latin = "text/plain; charset=iso-8859-1"
    message = converted(
        compose(
            "Jörg <j@x.example>",
            b"caf\xe9 quince:/media/a\r\n",
            Subject=b"Gr\xfc\xdfe",
            Content_Type=latin,
        )
    )
    assert (message["From"], message["Subject"]) == ("Jörg <j@x.example>", "Grüße")
    assert message.get_content() == "café quince:/media/a\r\n"


def test_what_cannot_be_re_encoded_goes_whole_as_an_attachment():
    raw = compose(
        "bob@x.example",
        b"Content-Type: message/rfc822\r\n\r\n" * 2000 + b"\xff",
        Content_Type="message/rfc822",
    )
    assert converted(raw).get_content() == raw


@given(MAIL_LIKE)
def test_anything_becomes_ascii_without_the_link(raw):
    result = seven_bit(Message.parse(raw + LINK), LINK)
    assert result.isascii()
    assert LINK not in result
