"""The service that takes paid mail back: is it still what the MX's settings call for?"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from policyd.config import Config
from policyd.operations.doctor.finding import Finding, fault
from policyd.operations.doctor.postfix.fixes import APPLY
from policyd.wiring import PIPE_COMMAND, Wiring, plan, reinjection, services
from policyd.wiring.edits import Editor
from policyd.wiring.instance import Instance, Settings
from policyd.wiring.services import Role
from tollkit.endpoints import is_answering

# What these need is room, not one value.
_LIMITS = ("message_size_limit", "hopcount_limit")
_TRACE_FIELDS_BYTES = 8000


def check(config: Config, postfix: Instance) -> Iterator[Finding]:
    endpoint, mx = reinjection.endpoint_of(postfix), services.having(postfix, Role.MX)
    if not (config.postfix_domains and mx):
        return
    if endpoint is None:
        yield fault("master.cf has no reinjection service, so paid mail cannot arrive", APPLY)
        return
    with suppress(PermissionError):  # only root can tell whether Postfix runs
        if postfix.is_up() and not is_answering(endpoint):
            yield fault(f"Postfix does not listen on {endpoint}", "run `postfix reload`")
    (smtpd, *_), wanted = services.having(postfix, Role.REINJECTION), _as_planned(config, postfix)
    pairs = (smtpd, wanted), (reinjection.cleanup_of(smtpd), reinjection.cleanup_of(wanted))
    names = dict.fromkeys(name for pair in pairs for name in _differences(*pair))
    if names:
        yield fault(f"paid mail is not handled as the MX's is: see {', '.join(names)}", APPLY)
    largest = min(mx[0].number("message_size_limit") or 2**62, config.gate.max_message_size)
    if any(0 < it.number(_LIMITS[0]) < largest + _TRACE_FIELDS_BYTES for it, _ in pairs):
        yield fault("the reinjection service refuses the largest paid mail", APPLY)


def _as_planned(config: Config, postfix: Instance) -> Settings:
    bare = plan.unwired(postfix, config)
    wiring = Wiring(config, "", PIPE_COMMAND, Path())
    reinjection.add(Editor(bare), wiring, services.classify(bare)[0][0])
    return services.having(bare, Role.REINJECTION)[0]


def _differences(real: Settings, wanted: Settings) -> Iterator[str]:
    """An option that the admin has added is his own affair, unless it routes."""
    routing = ("content_filter", "receive_override_options")
    for name in (*wanted.overrides, *routing):
        if name not in (*_LIMITS, "cleanup_service_name") and real.words(name) != wanted.words(
            name
        ):
            yield name
