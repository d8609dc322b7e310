"""Write the samples that R cannot. Run it in this folder, with xlwt and odfpy installed."""

import datetime

import pandas as pd
import pyreadstat
import xlwt

ROWS = [
    ["site", "count", "area", "day", "wet"],
    ["North", 12, 1.234, datetime.date(2024, 1, 2), True],
    [" South\xa0", "7", 2.125, datetime.date(2024, 3, 4), False],
]

if __name__ == "__main__":
    book, dates = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for name in ("traps", "hidden"):
        page = book.add_sheet(name)
        page.visibility = name == "hidden"
        for row, values in enumerate(ROWS):
            for column, value in enumerate(values):
                page.write(row + 2, column + 1, value, *([dates] if column == 3 else []))
    book.save("traps.xls")

    table = pd.DataFrame(ROWS[1:], columns=ROWS[0])
    with pd.ExcelWriter("traps.ods", engine="odf") as writer:
        table.to_excel(writer, sheet_name="traps", index=False)
        table.head(1).to_excel(writer, sheet_name="first", index=False)

    pyreadstat.write_por(pd.DataFrame({"N": [3, 0], "SITE": ["West", "East"]}), "traps.por")
