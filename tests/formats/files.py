from datetime import datetime

import xlsxwriter
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow

from dopplernet.formats.logs import log_table
from dopplernet.formats.logs.rows import Known


def read_log(path, *nodes):
    (stretch,) = log_table.read_log(path, Known(nodes=nodes, has_all_nodes=bool(nodes)))
    return stretch


def write_xlsx(path, sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd hh:mm:ss.000"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return path


def write_ods(path, sheets, repeats=1):
    """Each row and each cell stands for `repeats` of them."""
    book = OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        book.spreadsheet.addElement(sheet := Table(name=name))
        for row in rows:
            sheet.addElement(cells := TableRow(numberrowsrepeated=repeats))
            for value in row or [None]:
                cells.addElement(TableCell(numbercolumnsrepeated=repeats, **_typed(value)))
    book.save(str(path))
    return path


def _typed(value):
    if isinstance(value, datetime):
        return {"valuetype": "date", "datevalue": value.isoformat()}
    if isinstance(value, str):
        return {"valuetype": "string", "stringvalue": value}
    return {} if value is None else {"valuetype": "float", "value": value}
