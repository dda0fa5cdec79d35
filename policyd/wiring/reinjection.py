"""The smtpd service by which the signer hands paid and released mail back to Postfix.

The copy was taken in the last milter. It has passed the MX's checks, and has yet to be routed.
"""

import re
import socket
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from policyd.wiring import restrictions, services, syntax
from policyd.wiring.edits import Editor
from policyd.wiring.files import option
from policyd.wiring.instance import Instance, Settings
from policyd.wiring.lines import REINJECTION, REINJECTION_OPTIONS, Wiring
from policyd.wiring.restrictions import CLASSES, LISTS, RELAY
from tollkit.endpoints import Tcp, is_answering
from tollkit.problems import Problem

CLEANUP = "mailtoll-cleanup"
CONTENT_CHECKS = ("header_checks", "mime_header_checks", "nested_header_checks", "body_checks")

_ROUTING = "/^((FILTER|HOLD|REDIRECT|BCC)([[:space:]].*)?)$$/ $$1"
# Below the ports that the kernel gives to outgoing connections.
_OTHER_PORTS = range(11000, 31000)
_SPARE_HOPS = 5


def endpoint_of(postfix: Instance) -> Tcp | None:
    for smtpd in postfix.running("smtpd"):
        if services.is_reinjection(smtpd):
            try:
                return Tcp.parse(smtpd.name)
            except ValueError:
                raise Problem(f"{smtpd.service.place}: write 127.0.0.1:PORT as its name") from None
    return None


def endpoint_to_keep(postfix: Instance) -> Tcp | None:
    """Not one that another program has taken meanwhile, since Postfix would not start."""
    earlier = endpoint_of(postfix)
    with suppress(PermissionError):
        if earlier and not postfix.is_up() and is_answering(earlier):
            return None
    return earlier


def first_choice(directory: Path) -> int:
    """Each instance starts somewhere else, since one that is stopped does not hold its port."""
    if directory == Path("/etc/postfix"):
        return REINJECTION.port
    return _OTHER_PORTS[zlib.crc32(bytes(directory.resolve())) % len(_OTHER_PORTS)]


def choose_endpoint(postfix: Instance, wiring: Wiring, earlier: Tcp | None) -> Tcp:
    host = "::1" if postfix.settings.words("inet_protocols") == ["ipv6"] else "127.0.0.1"
    config = wiring.config
    listeners = (config.policy, config.milter, config.web, config.metrics)
    taken = {str(it.listen.port) for it in listeners if isinstance(it.listen, Tcp)}
    taken |= {services.port_of(it.name) for it in postfix.master.services}
    if earlier and earlier.host == host and str(earlier.port) not in taken:
        return earlier
    # A filter or a milter that is stopped just now will want its port back.
    taken |= set(re.findall(r":(\d+)", postfix.main.text + postfix.master.text))
    start = first_choice(postfix.directory)
    for port in range(start, start + 1000):
        if str(port) not in taken and _is_free(Tcp(host, port)):
            return Tcp(host, port)
    raise Problem(f"no port from {start} on is free at {host}, for the reinjection service")


def add(editor: Editor, wiring: Wiring, mx: Settings) -> list[str]:
    """Reads the admin's own settings, and so comes before any other edit of them.

    Returns a warning for each routing action that the copy may miss.
    """
    cleanup = cleanup_of(mx)
    limit = max(mx.number("message_size_limit"), cleanup.number("message_size_limit"))
    size = {"message_size_limit": str(limit and wiring.reinjection_limit(limit))}
    smtpd_options = inherited(mx) | REINJECTION_OPTIONS | size | _access_tables(editor, mx)
    smtpd_options["cleanup_service_name"] = CLEANUP
    cleanup_options = inherited(cleanup) | size | _content_checks(cleanup)
    cleanup_options |= {
        "always_add_missing_headers": "no",
        "hopcount_limit": str(cleanup.number("hopcount_limit") + _SPARE_HOPS),
    }
    for head, model, limit_and_command, options in (
        (f"{wiring.reinjection} inet n -", mx, "- smtpd", smtpd_options),
        (f"{CLEANUP} unix n -", cleanup, "0 cleanup", cleanup_options),
    ):
        first = f"{head} {'y' if model.is_chrooted else 'n'} - {limit_and_command}"
        editor.add_service("\n  ".join([first, *(option(*it) for it in options.items())]))
    editor.define("mailtoll_routing_actions", _keeping([_ROUTING]))
    editor.drop_unused("mailtoll_routing_actions", "mailtoll_access_actions")
    return list(dict.fromkeys(_missed(mx, cleanup)))


def cleanup_of(smtpd: Settings) -> Settings:
    if cleanup := smtpd.instance.service(f"{smtpd['cleanup_service_name']}/unix"):
        return cleanup
    raise Problem(f"{smtpd.place('cleanup_service_name')} names no service in master.cf")


def inherited(model: Settings) -> dict[str, str]:
    """Its -o options, apart from those about the conversation with the client."""
    skipped = ("smtpd_", "milter_", "tls_", "mailtoll_", "syslog_name", *model.words(CLASSES))
    kept = ("smtpd_reject_unlisted_recipient", "smtpd_null_access_lookup_key")
    wanted = {
        name: setting.value
        for name, setting in model.overrides.items()
        if name in kept or not name.startswith(skipped)
    }
    known = model.instance.defaults
    # A variable of the admin's own that nothing here uses would draw a warning from postconf.
    return {
        name: value
        for name, value in wanted.items()
        if name in known or model.instance.main.get(name) or f"${name}" in _plain(wanted)
    }


def _plain(options: dict[str, str]) -> str:
    return re.sub(r"[{(]", "", " ".join(options.values()))


def _content_checks(cleanup: Settings) -> dict[str, str]:
    options = {}
    for name in CONTENT_CHECKS:
        tables = cleanup.words(name) if cleanup.instance.has_rule_tables else []
        options[name] = ", ".join(_through(it, "$mailtoll_routing_actions") for it in tables)
    return options


def _access_tables(editor: Editor, mx: Settings) -> dict[str, str]:
    """The same lists and classes, with only what routes and what ends a list."""
    classes = [it for it in mx.words(CLASSES) if _routing_part(mx, it, mx.words(CLASSES))]
    options = {name: _routing_part(mx, name, classes) for name in (*classes, *LISTS)}
    for name in classes:
        options[name] = options[name] or "check_client_access static:DUNNO"
    for name in LISTS:
        if "pipemap:" not in options[name] and not set(classes) & {*syntax.split(options[name])}:
            options[name] = ""
    # First in its list, where no OK can come before it.
    options[RELAY] = ", ".join(filter(None, ["reject_unauth_destination", options[RELAY]]))
    ending = "|".join(["OK|RELAY|[0-9]+|permit(_mynetworks|_auth_destination)?", *classes])
    rules = [_ROUTING, "/^OK[[:space:]]/ OK", f"/^({ending})$$/ $$1"]
    editor.define("mailtoll_access_actions", _keeping(rules))
    return options | {CLASSES: ",".join(classes)}


def _routing_part(mx: Settings, name: str, classes: list[str]) -> str:
    kept = []
    for it in restrictions.parse(mx, mx.written(name)):
        if it.name.startswith(("check_sasl", "check_ccert", "permit_sasl", "permit_tls")):
            continue  # the copy comes with no login and no certificate
        if it.is_table and mx.instance.has_rule_tables:
            kept.append(f"{it.name} {_through(it.argument, '$mailtoll_access_actions')}".strip())
        elif it.name in classes or it.name.startswith("permit"):
            kept.append(syntax.literal(str(it)))
    return ", ".join(kept)


def _missed(mx: Settings, cleanup: Settings) -> Iterator[str]:
    sources = [it for name in LISTS for it in restrictions.read(mx, name) if it.is_open_ended]
    can_filter = mx.instance.has_rule_tables
    names = [it.argument for it in sources if not (it.is_table and can_filter)]
    names += [it for it in CONTENT_CHECKS if cleanup[it] and not can_filter]
    for name in names:
        yield (
            f"Paid mail is not shown to {name} again, and so misses any FILTER, HOLD, REDIRECT "
            "or BCC that it answers."
        )


def _through(table: str, sieve: str) -> str:
    return f"pipemap:{{{syntax.literal(table)},{sieve}}}"


def _keeping(rules: list[str]) -> str:
    """DUNNO ends the search where the admin's own answer would have."""
    return syntax.rule_table("regexp", [*rules, "/^/ DUNNO"])


def _is_free(endpoint: Tcp) -> bool:
    with socket.socket(socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET) as probe:
        try:
            probe.bind((endpoint.host, endpoint.port))
        except OSError:
            return False
    return True
