import re

import pytest

from policyd.config import Config
from tollkit import settings
from tollkit.problems import Problem

LEAST = """
[gateway]
domains = ["Mail.Test"]
hostname = "mx.mail.test"
[web]
public_url = "https://pay.mail.test/"
"""


def load(tmp_path, content):
    path = tmp_path / "mailtoll.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return Config.load(path)


def test_the_defaults(tmp_path):
    config = load(tmp_path, LEAST)
    assert config.gateway.domains == ("mail.test",)
    assert config.pay_link("t") == "https://pay.mail.test/msg/t"
    assert config.paths.keys == tmp_path / "keys"
    assert config.gate.max_message_size == 25_000_000


@pytest.mark.parametrize(
    ("lines", "advice"),
    [
        ("[gate]\nprice_sat = 1", "unknown key gate.price_sat; did you mean gate.price_sats?"),
        ("[policy]\nunpaid = 'hold'", "unknown key policy.unpaid; did you mean gate.unpaid?"),
        ("[gates]\nunpaid = 'hold'", "unknown key gates; did you mean gate?"),
        ("[dns]\nzebra = 1", "remove it, or use one of: nameservers, deadline"),
        ("[gate]\nunpaid = 'x'", 'gate.unpaid = "x" is wrong; use "defer", "hold" or "reject"'),
        ("[gate]\nprice_sats = 0", "gate.price_sats = 0 is wrong; the least is 1"),
        ("[gate]\nprice_sats = '5'", "write a whole number, without quotes"),
        ("[gate]\nhold_expiry = 'soon'", 'gate.hold_expiry = "soon" is wrong; write a duration'),
        ("[gate]\nmax_message_size = '100MB'", "the most is 60000000"),
        ("[policy]\nlisten = 10045", 'policy.listen = 10045 is wrong; write "inet:'),
        ("[dns]\nnameservers = '127.0.0.1'", "write a list"),
        ("[gate]\nunpaid = hold", "not valid TOML"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_fix(tmp_path, lines, advice):
    with pytest.raises(Problem, match=f"^{tmp_path}/mailtoll.toml: .*{re.escape(advice)}"):
        load(tmp_path, LEAST + lines)


def test_a_missing_key_is_named(tmp_path):
    with pytest.raises(Problem, match=r"gateway\.domains is missing"):
        load(tmp_path, "")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    assert load(tmp_path, LEAST.replace("\n", "\r\n").encode(encoding)) == load(tmp_path, LEAST)


def test_the_defaults_that_a_new_file_shows_are_the_real_ones(tmp_path):
    values = {
        "gateway": {"domains": ["a.test"], "hostname": "a.test"},
        "web": {"public_url": "http://a"},
    }
    text = settings.render(Config, values)
    uncommented = re.sub(r'^#(\w+ = (?!""))', r"\1", text, flags=re.MULTILINE)
    assert uncommented != text
    assert load(tmp_path, uncommented) == load(tmp_path, text)
