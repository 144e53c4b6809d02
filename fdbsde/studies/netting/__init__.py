"""Netting sets: their trades as equations on small states, and the report of `xva`. `mc.netting` has the paths."""
