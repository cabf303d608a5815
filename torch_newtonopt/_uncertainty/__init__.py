"""``uncertainty``: the standard errors of fitted parameters."""
