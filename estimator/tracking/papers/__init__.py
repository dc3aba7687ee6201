"""The papers' own filters, which the default is measured against."""
