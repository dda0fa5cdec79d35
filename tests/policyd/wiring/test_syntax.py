"""The wiring reads Postfix's files by itself, and so must read them as Postfix does."""

import pytest

from policyd.wiring import syntax
from policyd.wiring.instance import Instance
from tollkit.problems import Problem

VALUES = """
a = one
nothing =
b = $a ${a} $(a) $$a
c = ${a?set} ${nothing?set} ${a:unset} ${nothing:unset}
d = ${a?{x, $a}:{y}} ${nothing?{x}:{y $b}} ${ a ? {x} }
e = ${{$a} == {one} ? {yes} : {no}} ${{9} < {10}?{less}:{more}} ${{b} <= {a}?{less}:{more}}
f = ${{3.10} >=level {3.6} ? {new} : {old}}
g = first,
  # a comment = inside

\tsecond
g2 = inline:{ {k = $a} }
a2 = earlier
a2=later
smtpd_banner = $b $c $d $e $f $g $g2 $a2
"""


def test_every_parameter_expands_as_in_postconf(host):
    host.write(VALUES)
    main = Instance(host.etc).settings
    theirs = (line.partition("=") for line in host.postconf("-x").splitlines())
    wanted = {name.strip(): value.split() for name, _, value in theirs}
    # Those that still have a $ are expanded only when they are used.
    wanted = {it: value for it, value in wanted.items() if "$" not in "".join(value)}
    wanted["smtpd_banner"] = host.postconf("-xh", "smtpd_banner").split()
    del wanted["process_id"]
    assert "later" in wanted["smtpd_banner"]
    assert {name: main[name].split() for name in wanted} == wanted


def test_every_option_reads_as_in_postconf(host):
    host.write(
        "mine = main",
        """
        MX inet n - n - - smtpd -v -osmtpd_banner=$mine
        # -o content_filter=off
          -o { smtpd_milters = { inet:a:1, default_action=accept },
             inet:b:2 } -o mine=own
          -o content_filter=first -o content_filter=last
        """,
    )
    (smtpd,) = Instance(host.etc).running("smtpd")
    theirs = (line.partition("=") for line in host.postconf("-xP").splitlines())
    wanted = {name.strip().rpartition("/")[2]: value.strip() for name, _, value in theirs}
    assert wanted["smtpd_banner"] == "own"
    assert {name: smtpd[name] for name in smtpd.overrides} == wanted


@pytest.mark.parametrize(("value", "cause"), [("$loop", "refers to itself"), ("${a", "missing")])
def test_a_value_that_cannot_be_expanded_is_named(value, cause):
    with pytest.raises(Problem, match=cause):
        syntax.expand(value, lambda _: "$loop")
