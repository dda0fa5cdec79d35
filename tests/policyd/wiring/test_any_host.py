"""Whatever is mixed on a host, the wiring is sound, stays as it is, and comes out whole."""

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from policyd.wiring import plan
from policyd.wiring.instance import Instance

TABLE = "check_sender_access,static:DUNNO"
LISTS = ["", "permit", f"permit_mynetworks,{TABLE},", "permit_auth_destination,reject", "$mine"]
VALUES = {
    "smtpd_recipient_restrictions": LISTS,
    "smtpd_end_of_data_restrictions": ["", f"{TABLE},permit"],
    "smtpd_relay_restrictions": ["permit_sasl_authenticated,reject_unauth_destination"],
    "smtpd_relay_before_recipient_restrictions": ["yes", "no"],
    "smtpd_restriction_classes": [""],
    "smtpd_sasl_auth_enable": ["yes"],
    "smtpd_milters": ["", "inet:127.0.0.1:1"],
    "smtpd_milter_maps": ["", "static:DISABLE"],
    "receive_override_options": ["", "no_milters", "no_milters,no_address_mappings"],
    "mynetworks": ["", "10.1.0.0/16"],
}
SETTINGS = st.fixed_dictionaries(
    {}, optional={name: st.sampled_from(values) for name, values in VALUES.items()}
)
GATES = st.fixed_dictionaries(
    {
        "observe": st.booleans(),
        "trust_mynetworks": st.booleans(),
        "charge_at": st.sampled_from(["message", "rcpt"]),
    }
)


@settings(max_examples=20, suppress_health_check=list(HealthCheck))
@given(SETTINGS, st.tuples(SETTINGS, SETTINGS, SETTINGS, SETTINGS), GATES, st.booleans())
def test_any_mixture_of_settings(host, main, overrides, gate, shares_milters):
    lines = [f"{name} = {value}" for name, value in main.items()]
    lines += [f"mine = {TABLE} permit", "smtpd_etrn_restrictions = $mine"]
    lines += ["non_smtpd_milters = $smtpd_milters"] * shares_milters
    heads = ("smtp", "2525", "submission", "127.0.0.1:10025")
    services = [
        f"{head} inet n - n - - smtpd" + "".join(f"\n -o {k}={v}" for k, v in options.items())
        for head, options in zip(heads, overrides, strict=True)
    ]
    host.write("\n".join(lines), "\n".join(services) + " -o content_filter=")
    host.configure(gate=gate)
    before = host.files()

    wired = host.wire().files()

    assert [it for it in host.findings() if it.startswith("fault") or "changed" in it] == []
    assert host.wire().files() == wired
    after = plan.to_undo(Instance(host.etc), host.config).after
    assert (after.main.text.encode(), after.master.text.encode()) == before
