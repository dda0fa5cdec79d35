"""OpenDKIM's library, as a signer that shares no code with mailtoll."""

import ctypes
from ctypes import byref, c_char_p, c_int, c_size_t, c_ssize_t, c_void_p

from tests.support.mail import dkim_key

_CANONICALIZATIONS = {"simple": 0, "relaxed": 1}
_RSA_SHA256 = 1
_NAME = b"DKIM-Signature: "


def sign(dns, message, domain, header, body):
    dns.publish(f"opendkim._domainkey.{domain}", dkim_key()[1])
    return signed(message, domain, header, body)


def signed(message, domain, header, body):
    library = ctypes.CDLL("libopendkim.so.11")
    library.dkim_init.restype = library.dkim_sign.restype = c_void_p
    instance, status = c_void_p(library.dkim_init(None, None)), c_int()
    methods = _CANONICALIZATIONS[header], _CANONICALIZATIONS[body], _RSA_SHA256
    signer = library.dkim_sign(
        instance,
        b"test",
        None,
        dkim_key()[0],
        b"opendkim",
        domain.encode(),
        *methods,
        c_ssize_t(-1),
        byref(status),
    )
    signer, value, length = c_void_p(signer), c_char_p(), c_size_t()
    statuses = [
        status.value,
        library.dkim_chunk(signer, message, c_size_t(len(message))),
        library.dkim_chunk(signer, None, c_size_t(0)),
        library.dkim_eom(signer, None),
        library.dkim_getsighdr_d(signer, c_size_t(len(_NAME)), byref(value), byref(length)),
    ]
    assert statuses == [0] * 5
    whole = _NAME + value.value + b"\r\n" + message
    library.dkim_free(signer)
    library.dkim_close(instance)
    return whole
