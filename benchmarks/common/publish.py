"""Puts the tables of results.json into docs/benchmarks.md, and draws its charts.

python -m benchmarks.common.publish
"""

import re
from pathlib import Path

from benchmarks.common import charts, results

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
MARK = re.compile(r"^(<!-- results: (.+) -->\n\n)(?:\|.*\n)*", re.M)


def filled(page: str) -> str:
    """The page, with the stored table after each mark that names one."""
    tables = results.read()
    return MARK.sub(lambda mark: mark[1] + results.markdown(**tables[mark[2]]), page)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
    charts.draw_all()
