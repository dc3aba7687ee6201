"""The steps by which one set of ranges becomes a map."""
