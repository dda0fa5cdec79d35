import bolt11
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from hypothesis import given, settings
from hypothesis import strategies as st

from policyd.sandbox.lnd.bolt11 import encode

HASH = st.binary(min_size=32, max_size=32)


@settings(max_examples=30)
@given(st.integers(1, 2**200), st.integers(1, 10**11), HASH, st.text(min_size=1, max_size=100))
def test_an_independent_decoder_reads_the_invoice_and_recovers_the_node(key, msat, digest, memo):
    decoded = bolt11.decode(encode(key, msat, digest, bytes(32), memo, 1_800_000_000, 3600))
    node = ec.derive_private_key(key, ec.SECP256K1()).public_key()
    compressed = serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
    assert decoded.payee == node.public_bytes(*compressed).hex()
    assert (decoded.amount_msat, decoded.payment_hash) == (msat, digest.hex())
    assert (decoded.currency, decoded.description, decoded.expiry) == ("bcrt", memo, 3600)
