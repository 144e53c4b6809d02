"""Netting sets: their trades as equations on a line, and the report of `xva`. `mc.netting` takes them along paths."""
