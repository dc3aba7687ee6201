from dopplernet.formats import log_table
from dopplernet.formats.log_rows import Known


def read_log(path, *nodes):
    (stretch,) = log_table.read_log(path, Known(nodes=nodes, has_all_nodes=bool(nodes)))
    return stretch
