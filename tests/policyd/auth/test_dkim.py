import itertools

import pytest
from dkim.canonicalization import Relaxed, Simple
from hypothesis import given
from hypothesis import strategies as st

from policyd.auth.dkim import MAX_SIGNATURES
from policyd.auth.signatures import canonical_body
from tests.support import opendkim
from tests.support.mail import compose, dkim_key, sign

BOB = "bob@x.example"
BODIES = [
    b"",
    b"\r\n\r\n",
    b"a  b \t\r\n\r\n c\r\n \r\n\r\n",
    b"\xe9\xff\r\n" + b"x" * 5000 + b"\r\n",
]


def results(checked):
    return [each.result for each in checked.dkim]


@pytest.mark.parametrize("body", BODIES, ids=["empty", "blank", "spaces", "8-bit and long"])
@pytest.mark.parametrize(
    "methods", [*itertools.product(["simple", "relaxed"], repeat=2)], ids="/".join
)
def test_opendkim_signatures_pass_and_survive_just_what_they_should(dns, check, methods, body):
    message = opendkim.sign(dns, compose(BOB, body, Subject="a\r\n\t b "), "x.example", *methods)
    assert f"c={'/'.join(methods)}".encode() in message
    assert results(check(message)) == ["pass"]

    refolded = message.replace(b"Subject: a\r\n\t b ", b"subject:  a b")
    padded = message + b" \r\n"
    assert [results(check(it)) == ["pass"] for it in (refolded, padded)] == [
        it == "relaxed" for it in methods
    ]
    assert results(check(message + b"PS\r\n")) == ["fail"]


@pytest.mark.parametrize(
    ("algorithm", "result"),
    [("rsa-sha256", "pass"), ("ed25519-sha256", "pass"), ("rsa-sha1", "policy")],
)
def test_rsa_and_ed25519_authenticate_but_not_with_sha1(dns, check, algorithm, result):
    checked = check(sign(dns, compose(BOB), "x.example", algorithm))
    assert results(checked) == [result]
    assert bool(checked.authenticated_from) == (result == "pass")


@pytest.mark.parametrize(
    "damage",
    [
        lambda record: "v=DKIM1; p=",
        lambda record: record[:-40],
        lambda record: record + "; h=sha1",
        lambda record: record + "; s=other",
        lambda record: dkim_key("ed25519")[1],
    ],
    ids=["revoked", "cut", "other hash", "other service", "other kind"],
)
def test_a_key_that_does_not_fit_proves_nothing(dns, check, damage):
    message = sign(dns, compose(BOB), "x.example")
    dns.file.unlink()
    dns.publish("rsa._domainkey.x.example", damage(dkim_key()[1]))
    assert results(check(message)) == ["permerror"]


def test_only_so_many_signatures_are_checked_and_the_authors_come_first(dns, check):
    junk = b"DKIM-Signature: v=1; d=junk.example\r\n" * 100
    checked = check(junk + sign(dns, compose(BOB), "x.example"))
    assert results(checked) == ["permerror"] * (MAX_SIGNATURES - 1) + ["pass"]


def test_long_runs_of_blanks_anywhere_take_linear_time(dns, check):
    """Quadratic time would be hours."""
    blanks = b" " * 300_000
    message = sign(
        dns, compose(BOB, b"a b\r\n", Subject="a b"), "x.example", canonicalize=(b"relaxed",) * 2
    )
    stretched = message.replace(b"a b\r\n", b"a" + blanks + b"b\r\n")
    assert results(check(b"DKIM-Signature: b=" + blanks + b"x\r\n" + stretched)) == [
        "permerror",
        "pass",
    ]


@given(
    st.lists(st.sampled_from([b" ", b"\t", b"\r\n", b"a"])).map(lambda it: b"".join(it) + b"\r\n")
)
def test_bodies_are_canonicalised_as_dkimpy_does_it(body):
    assert canonical_body(body, relaxed=True) == Relaxed.canonicalize_body(body)
    assert canonical_body(body, relaxed=False) == Simple.canonicalize_body(body)


@pytest.mark.parametrize("field", [b"Subject: Send money", b"Message-ID: <2@x>"])
def test_a_field_put_above_a_signed_one_voids_the_signature(dns, check, field):
    assert results(check(field + b"\r\n" + sign(dns, compose(BOB), "x.example"))) == ["policy"]
