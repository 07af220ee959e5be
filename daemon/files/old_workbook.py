"""Prints an xls, xlsb or ods workbook as lines of JSON. It runs in a process of its own.

calamine holds a whole sheet as a rectangle, so a tiny file with one cell in the far corner can ask
for all the memory there is. In a process with limits, that ends as a refusal.
"""

import datetime
import json
import resource
import sys

MAX_MEMORY_BYTES = 1_000_000_000
MAX_CPU_S = 60
_MAX_OUTPUT_BYTES = 1_000_000_000


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):  # how an ods file holds a time of day
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)


def main() -> None:
    """The workbook is the standard input. A sheet's name and size come before its rows."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    for kind, most in (
        (resource.RLIMIT_AS, MAX_MEMORY_BYTES),
        (resource.RLIMIT_CPU, MAX_CPU_S),
        (resource.RLIMIT_FSIZE, _MAX_OUTPUT_BYTES),
        (resource.RLIMIT_CORE, 0),
    ):
        hard = resource.getrlimit(kind)[1]
        resource.setrlimit(kind, (most if hard < 0 else min(most, hard), hard))
    sys.stdin.buffer.seek(0)
    book = CalamineWorkbook.from_filelike(sys.stdin.buffer)
    for about in book.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet:
            rows = book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)
            print(json.dumps([about.name, about.visible == SheetVisibleEnum.Visible, len(rows)]))
            for row in rows:
                print(json.dumps(row, default=_text))


if __name__ == "__main__":
    main()
