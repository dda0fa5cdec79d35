import pytest
from nacl.public import SealedBox
from nacl.signing import SigningKey

from pipe_transport.wire.keys import Identity, SealError


@pytest.mark.parametrize("size", [0, 1, 100_000])
def test_sealing_is_libsodiums_sealed_box(size):
    owner, data = Identity.generate(), b"x" * size
    box = SealedBox(SigningKey(owner.seed).to_curve25519_private_key())
    assert box.decrypt(owner.public.seal(data)) == owner.unseal(box.encrypt(data)) == data


@pytest.mark.parametrize("kept", [0, 47, 48, 52])
def test_what_is_cut_short_does_not_open(kept):
    owner = Identity.generate()
    with pytest.raises(SealError):
        owner.unseal(owner.public.seal(b"Hello")[:kept])
