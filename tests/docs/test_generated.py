"""The generated pages of the reference are those of today's code."""

import pytest
from aiida.engine import ExitCode

from aiida_vmclagrange.api import ForcesWorkChain
from docs.generator import settings
from docs.generator.pages import PAGES, RENEW, page


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_page_is_up_to_date(path):
    if path.read_text(encoding="utf-8") != page(path):
        pytest.fail(f"{path.name} is out of date: run `{RENEW}` and commit the result.", pytrace=False)


def test_a_setting_is_listed_with_its_range_or_its_choices():
    text = "\n".join(settings.paragraphs())
    for name, ending in {
        "scf.grid_level": "It ranges from 3 to 9.",
        "sample.blocks": "It must be at least 16.",
        "dmc.estimator": "The choices are `vd`, `reynolds`.",
    }.items():
        (row,) = (line for line in text.splitlines() if line.startswith(f"| `{name}`"))
        assert row.endswith(f"{ending} |")


def test_exit_code_without_a_meaning_is_refused(monkeypatch):
    monkeypatch.setitem(ForcesWorkChain.spec().exit_codes, "ERROR_NEW", ExitCode(599, "{reason}"))
    with pytest.raises(ValueError, match="Give ERROR_NEW a meaning"):
        for path in PAGES:
            page(path)
