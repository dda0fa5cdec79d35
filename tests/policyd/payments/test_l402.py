import base64
import hashlib
import re
from contextlib import suppress

import pymacaroons
import pytest
from hypothesis import given
from hypothesis import strategies as st

from policyd.payments import l402

SECRET, PREIMAGE = b"secret", "ab" * 32
HASH = hashlib.sha256(bytes.fromhex(PREIMAGE)).hexdigest()
TOKEN = re.search(r'macaroon="(.*?)"', l402.challenge(SECRET, HASH, "lnbc1"))[1]


def with_caveat(caveat):
    macaroon = pymacaroons.Macaroon.deserialize(TOKEN)
    return macaroon.add_first_party_caveat(caveat).serialize()


def test_the_macaroon_has_the_specified_form():
    assert base64.b64decode(TOKEN, validate=True)[0] == 2
    identifier = pymacaroons.Macaroon.deserialize(TOKEN).identifier_bytes
    assert (len(identifier), identifier[:34].hex()) == (66, f"0000{HASH}")


@pytest.mark.parametrize(
    "header",
    [
        f"L402 {TOKEN}:{PREIMAGE}",
        f"lsat {TOKEN}:{PREIMAGE.upper()}",
        f"LSAT {TOKEN}:{PREIMAGE}, L402 {TOKEN}:{PREIMAGE}",
        f"L402 {TOKEN},{TOKEN}:{PREIMAGE}",
        f"L402 {with_caveat('unknown=1')}:{PREIMAGE}",
    ],
)
def test_every_form_of_credential_is_read(header):
    assert l402.proven_hash(SECRET, header, 100) == HASH


@pytest.mark.parametrize(
    ("secret", "header"),
    [
        (SECRET, f"L402 {TOKEN}:{'00' * 32}"),
        (b"another gateway's", f"L402 {TOKEN}:{PREIMAGE}"),
        (SECRET, f"L402 {with_caveat('mailtoll_valid_until=99')}:{PREIMAGE}"),
        (SECRET, "L402 nonsense"),
    ],
)
def test_a_bad_credential_is_refused(secret, header):
    with pytest.raises(l402.CredentialError):
        l402.proven_hash(secret, header, 100)


@given(st.binary())
def test_no_other_bytes_pass_for_the_macaroon(data):
    with suppress(l402.CredentialError):
        assert not l402.proven_hash(SECRET, f"L402 {base64.b64encode(data).decode()}:{PREIMAGE}", 0)
