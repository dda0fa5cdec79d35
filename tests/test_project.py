"""What the package and its manual must keep up with."""

import re
from pathlib import Path

import pytest

import inboxd.config
import policyd.config
from policyd.gate.verdict import Reason
from policyd.smtp import replies
from tollkit import settings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    ("module", "page"), [(policyd.config, "configuration.md"), (inboxd.config, "inboxd.md")]
)
def test_every_setting_is_documented(module, page):
    text = (ROOT / "docs" / page).read_text()
    assert [key for key in settings.keys(module.Config) if f"`{key}`" not in text] == []


def test_every_reason_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    assert [reason for reason in Reason if f"`{reason}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_smtp_reply_is_documented():
    text = (ROOT / "docs/admission.md").read_text()
    known = [*replies._REFUSALS.values(), replies.FAULT, replies.SEPARATELY]
    assert [reply for reply in known if str(reply).partition("{")[0] not in text] == []
