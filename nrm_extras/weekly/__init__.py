"""The weekly routine: from a problem file, an export and a saved season to the next prices."""
